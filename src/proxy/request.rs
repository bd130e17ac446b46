//! From a parsed request to whoever answers it: an exchange with the origin,
//! one of our own endpoints, or a refusal.

use std::net::IpAddr;

use bytes::BytesMut;
use http::Version;
use http::header::EXPECT;
use pingora::http::ResponseHeader;
use pingora::prelude::timeout;
use pingora::protocols::http::ServerSession;
use pingora::{Error, ErrorType};

use super::admission;
use super::exchange::Exchange;
use super::forwarded::FORWARDED_PROTO;
use super::reply::{self, Reply};
use super::server::Worker;
use super::site::{Site, Sites};
use crate::challenge::{self, Challenger};
use crate::facts::client::Route;
use crate::facts::{Facts, Head, Request, Response, headers};
use crate::pages::{Canned, Page};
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
    format!("{:024x}", rand::random::<u128>() >> 32)
}

/// A request that has been admitted and has found its domain.
pub struct Visit<'a> {
    pub worker: &'a Worker,
    pub sites: &'a Sites,
    pub site: &'a Site,
    pub client: &'a mut ServerSession,
    pub request: Request,
    pub route: &'a Route,
    pub id: &'a str,
}

pub async fn serve(worker: &Worker, sites: &Sites, client: &mut ServerSession, peer: IpAddr) -> Result<(), Broken> {
    let id = new_id();
    let route = sites.config.settings.client_ip.trace(peer, &client.req_header().headers);
    let (pages, result) = match admit(sites, client, &route) {
        Ok((site, request)) => {
            let visit = Visit { worker, sites, site, client, request, route: &route, id: &id };
            (
                &site.pages,
                if visit.is_for_us() { visit.serve_endpoint().await } else { Exchange::open(visit).run().await },
            )
        }
        Err(reply) => (&sites.config.settings.pages, Err(Stop::Reply(reply))),
    };
    let Err(stop) = result else { return Ok(()) };
    // Ending the connection without ending the message tells the client that it is incomplete.
    if client.response_written().is_some_and(|head| head.status == 101 || !head.status.is_informational()) {
        return Err(Broken);
    }
    let (as_json, is_broken) = (headers::prefers_json(&client.req_header().headers), matches!(stop, Stop::Client(_)));
    let render = |reply: Reply| {
        if matches!(reply.page, Page::BadRequest(_) | Page::UnknownHost) {
            worker.gateway.telemetry.metrics.refusals.with_label_values(&[&reply.status.to_string()]).inc();
        }
        reply.render(pages, as_json, &id, route.client)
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
    if reply::send(client, canned, &id).await.is_err() || is_broken { Err(Broken) } else { Ok(()) }
}

fn admit<'a>(sites: &'a Sites, client: &mut ServerSession, route: &Route) -> Result<(&'a Site, Request), Reply> {
    let (host, target) = admission::admit(client.req_header_mut()).map_err(|reason| {
        client.set_keepalive(None);
        Reply::new(400, Page::BadRequest(reason))
    })?;
    let site = sites.find(&host).ok_or(Reply::new(421, Page::UnknownHost))?;
    let mut request = Request::new(Timestamp::now(), route.client, host, target);
    let claimed = || headers::joined(&client.req_header().headers, &FORWARDED_PROTO);
    request.secure = route.peer_is_trusted
        && headers::tokens(&claimed()).next_back().is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"));
    Ok((site, request))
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

    fn is_for_us(&self) -> bool {
        let path = self.request.target.path();
        path.starts_with(challenge::PREFIX) || path == challenge::PREFIX.trim_end_matches('/')
    }

    async fn serve_endpoint(mut self) -> Result<(), Stop> {
        let mut body = BytesMut::new();
        self.read_body(&mut body, challenge::LARGEST_BODY).await?;
        if body.len() > challenge::LARGEST_BODY {
            return Err(Stop::Reply(Reply::new(413, Page::BadRequest("the body is too large"))));
        }
        let (challenger, gateway) = (self.challenger(), &self.worker.gateway);
        let (head, path) =
            (self.client.req_header(), self.request.target.path().get(challenge::PREFIX.len()..).unwrap_or_default());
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
                && let Some(piece) = client.read_request_body().await?
            {
                read.extend_from_slice(&piece);
            }
            Ok(())
        };
        let late = |_| Err(Error::explain(ErrorType::ReadTimedout, "reading the start of the body"));
        timeout(patience, fill).await.unwrap_or_else(late).map_err(Stop::Client)
    }
}
