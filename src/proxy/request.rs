//! From a parsed request to whoever answers it: an exchange with the origin,
//! one of our own endpoints, or a refusal.

use bytes::BytesMut;
use http::header::{EXPECT, HOST, REFERER, USER_AGENT};
use http::{Method, Version};
use pingora::http::ResponseHeader;
use pingora::prelude::timeout;
use pingora::{Error, ErrorType};

use super::client::{Client, Peer};
use super::exchange::Exchange;
use super::reply::{self, Reply};
use super::server::Worker;
use super::site::{Site, Sites};
use super::{admission, redirect};
use crate::challenge::{self, Challenger};
use crate::facts::client::Route;
use crate::facts::target::OUR_PREFIX;
use crate::facts::{Facts, Head, Request, Response, headers};
use crate::pages::{Canned, Page, Pages};
use crate::telemetry::Access;
use crate::time::Timestamp;

/// Why a request ends without the origin's response.
#[derive(Debug)]
pub enum Stop {
    Reply(Reply),
    Canned(Canned),
    Origin(Box<Error>),
    Client(Box<Error>),
}

impl Stop {
    pub fn origin(kind: ErrorType, cause: &'static str) -> Self {
        Self::Origin(Error::explain(kind, cause))
    }
}

pub fn is_timeout(error: &Error) -> bool {
    matches!(error.etype, ErrorType::ConnectTimedout | ErrorType::ReadTimedout | ErrorType::WriteTimedout)
}

/// The connection cannot carry another request.
pub struct Broken;

pub fn new_id() -> String {
    let random: u128 = rand::random();
    (0..24).map(|digit| char::from(b"0123456789abcdef"[(random >> (4 * digit)) as usize & 15])).collect()
}

/// A request that has been admitted and has found its domain.
pub struct Visit<'a> {
    pub worker: &'a Worker,
    pub sites: &'a Sites,
    pub site: &'a Site,
    pub client: &'a mut Client,
    pub request: Request,
    pub route: &'a Route,
    pub id: &'a str,
}

pub async fn serve(worker: &Worker, sites: &Sites, client: &mut Client, peer: &Peer) -> Result<(), Broken> {
    let (id, time, settings) = (new_id(), Timestamp::now(), &sites.config.settings);
    let route = settings.client_ip.trace(peer.address, &client.req_header().headers);
    let secure = route.claims_https(&client.req_header().headers).unwrap_or(peer.fingerprints.is_some());
    // A proxy's handshake says nothing of its client.
    let fingerprints = peer.fingerprints.as_ref().filter(|_| route.proxies.is_empty());
    let (pages, (verdict, result)) = match admit(sites, client, &route, time) {
        Ok((site, mut request)) => {
            request.secure = secure;
            request.fingerprints = fingerprints.cloned();
            (&site.pages, Visit { worker, sites, site, client, request, route: &route, id: &id }.answer().await)
        }
        Err(reply) => (&settings.pages, ("refused", Err(Stop::Reply(reply)))),
    };
    let ended = match result {
        Ok(()) => Ok(()),
        Err(stop) => send_instead(stop, worker, client, pages, &id, &route).await,
    };
    let telemetry = &worker.gateway.telemetry;
    if telemetry.logs_access() {
        let head = client.req_header();
        let sent = |name| head.headers.contains_key(&name).then(|| headers::joined(&head.headers, &name));
        telemetry.log_access(&Access {
            time,
            reference_id: &id,
            client_ip: route.client,
            method: head.method.as_str(),
            scheme: if secure { "https" } else { "http" },
            host: &headers::joined(&head.headers, &HOST),
            uri: &String::from_utf8_lossy(head.raw_path()),
            http_version: Head::from(&**head).http_version(),
            status: client.response_written().map_or(499, |response| response.status.as_u16()),
            bytes: client.sent,
            duration_ms: Timestamp::now().since(time).as_micros() as f64 / 1000.0,
            verdict,
            circumstances: client.circumstances,
            fingerprints: fingerprints.map(|shared| &**shared),
            user_agent: sent(USER_AGENT).as_deref(),
            referer: sent(REFERER).as_deref(),
        });
    }
    ended
}

/// Sends a response of our own in place of the origin's.
async fn send_instead(
    stop: Stop,
    worker: &Worker,
    client: &mut Client,
    pages: &Pages,
    id: &str,
    route: &Route,
) -> Result<(), Broken> {
    // Ending the connection without ending the message tells the client that it is incomplete.
    if client.response_written().is_some_and(|head| head.status == 101 || !head.status.is_informational()) {
        return Err(Broken);
    }
    if matches!(&stop, Stop::Client(error) if matches!(error.etype, ErrorType::ConnectionClosed | ErrorType::H2Error))
        && client.is_body_done()
    {
        return Err(Broken);
    }
    let (as_json, is_broken) = (headers::prefers_json(&client.req_header().headers), matches!(stop, Stop::Client(_)));
    let render = |reply: Reply| {
        if matches!(reply.page, Page::BadRequest(_) | Page::UnknownHost) {
            worker.gateway.telemetry.metrics.refusals.with_label_values(&[&reply.status.to_string()]).inc();
        }
        reply.render(pages, as_json, id, route.client)
    };
    let canned = match stop {
        Stop::Canned(canned) => canned,
        Stop::Reply(reply) => render(reply),
        Stop::Origin(error) => render(Reply::new(if is_timeout(&error) { 504 } else { 502 }, Page::OriginDown)),
        Stop::Client(error) if is_timeout(&error) => {
            render(Reply::new(408, Page::BadRequest("the body took too long to arrive")))
        }
        Stop::Client(_) => render(Reply::new(400, Page::BadRequest("the body is malformed or incomplete"))),
    };
    reply::keep_alive_if_drainable(client);
    if is_broken {
        client.set_keepalive(None);
    }
    let with_body = client.req_header().method != Method::HEAD;
    if reply::send(client, canned, id, with_body).await.is_err() || is_broken { Err(Broken) } else { Ok(()) }
}

fn admit<'a>(
    sites: &'a Sites,
    client: &mut Client,
    route: &Route,
    time: Timestamp,
) -> Result<(&'a Site, Request), Reply> {
    if client.is_http2() && client.req_header().raw_path().len() > sites.config.settings.limits.url_length {
        return Err(Reply::new(414, Page::BadRequest("the URL is too long")));
    }
    let (host, target) = admission::admit(client.req_header_mut()).map_err(|reason| {
        client.set_keepalive(None);
        Reply::new(400, Page::BadRequest(reason))
    })?;
    let site = sites.find(&host).ok_or(Reply::new(421, Page::UnknownHost))?;
    Ok((site, Request::new(time, route.client, host, target)))
}

impl<'a> Visit<'a> {
    pub fn facts<'b>(&'b self, response: Option<Response<'b>>) -> Facts<'b> {
        Facts {
            head: Head::from(&**self.client.req_header()),
            request: &self.request,
            response,
            lookups: &self.sites.lookups,
        }
    }

    pub fn challenger(&self) -> Challenger<'a> {
        Challenger::new(&self.sites.config.settings.challenge, &self.sites.signer, self.site.id, &self.facts(None))
    }

    /// Gives the verdict's name too.
    async fn answer(mut self) -> (&'static str, Result<(), Stop>) {
        let redirect = self.sites.config.settings.tls.as_ref().and_then(|tls| tls.redirect_http);
        match redirect.and_then(|redirect| {
            redirect::to_https(redirect, &self.request, &self.client.req_header().headers, self.worker.tls_port)
        }) {
            Some(canned) => ("internal", Err(Stop::Canned(canned))),
            None if self.request.target.is_ours() => ("internal", Box::pin(self.serve_endpoint()).await),
            None => {
                if self.site.policy.needs_known_bot {
                    Box::pin(self.verify_crawler()).await;
                }
                Exchange::open(self).run().await
            }
        }
    }

    async fn verify_crawler(&mut self) {
        let claimed = self.facts(None).user_agent().crawler.filter(|crawler| !crawler.domains.is_empty());
        if let Some(crawler) = claimed.filter(|_| !self.facts(None).is_known_bot()) {
            let Request { client, time, .. } = self.request;
            self.request.is_confirmed_by_dns = self.worker.gateway.crawlers.confirms(crawler, client, time).await;
        }
        let facts = self.facts(None);
        self.client.circumstances.known_bot = facts.user_agent().crawler.map(|_| facts.is_known_bot());
    }

    async fn serve_endpoint(mut self) -> Result<(), Stop> {
        let mut body = BytesMut::new();
        self.read_body(&mut body, challenge::LARGEST_BODY).await?;
        if body.len() > challenge::LARGEST_BODY {
            return Err(Stop::Reply(Reply::new(413, Page::BadRequest("the body is too large"))));
        }
        let (challenger, gateway) = (self.challenger(), &self.worker.gateway);
        let (head, path) =
            (self.client.req_header(), self.request.target.path().get(OUR_PREFIX.len()..).unwrap_or_default());
        let ipv6_prefix = self.sites.config.settings.client_ip.ipv6_prefix;
        let (canned, solved) =
            challenger.serve(&head.method, path, &head.headers, &body, &gateway.state, ipv6_prefix).await;
        if let Some(challenge) = solved {
            gateway.telemetry.metrics.challenges_solved.with_label_values(&[&self.site.name, challenge.name()]).inc();
        }
        Err(Stop::Canned(canned))
    }

    /// Reads on until the body ends or `read` is longer than `limit`, which tells the two apart.
    pub async fn read_body(&mut self, read: &mut BytesMut, limit: usize) -> Result<(), Stop> {
        let patience = self.sites.config.settings.limits.inspect_timeout;
        let client = &mut *self.client;
        let fill = async {
            let head = client.req_header();
            if head.headers.contains_key(EXPECT)
                && head.version != Version::HTTP_10
                && client.response_written().is_none()
            {
                reply::send_informational(client, Box::new(ResponseHeader::build(100, Some(0))?)).await?;
            }
            while read.len() <= limit
                && let Some(piece) = client.next_piece().await?
            {
                read.extend_from_slice(&piece);
            }
            Ok(())
        };
        let late = |_| Err(Error::explain(ErrorType::ReadTimedout, "reading the start of the body"));
        timeout(patience, fill).await.unwrap_or_else(late).map_err(Stop::Client)
    }
}
