//! The endpoints under `/.celwall/` that the challenge page's script calls.
//!
//! No rule runs on them, because a challenge rule could then block its own solution. They have their own rate limits.

use std::time::Duration;

use http::{HeaderMap, Method};
use serde::Deserialize;
use serde_json::{Value, json};
use tracing::warn;

use super::captcha::Captcha;
use super::provider::Fault;
use super::ticket::{LIFETIME, Ticket};
use super::{Challenge, Challenger, Scope};
use crate::facts::pass::{Pass, Signals};
use crate::facts::user_agent::UserAgent;
use crate::pages::LocalResponse;
use crate::state::{ChallengeEvent, Client, MAX_WRONG_ANSWERS, Rate, State};
use crate::telemetry::LogThrottle;
use crate::util::address;
use crate::util::signing::stable_hash;

pub const MAX_BODY_SIZE: usize = 32 << 10;

/// Limits images, audio and calls to a provider, which cost us far more than they cost the client.
const COSTLY_CALLS: Rate = Rate { interval: Duration::from_secs(60), requests: 60 };

/// A request to one of the endpoints.
pub struct Call<'a> {
    pub method: &'a Method,
    pub host: &'a str,
    /// What follows `/.celwall/`.
    pub path: &'a str,
    pub headers: &'a HeaderMap,
    pub body: &'a [u8],
}

/// The body of a `verify` request.
#[derive(Deserialize)]
struct Solution {
    token: String,
    nonces: Vec<u32>,
    #[serde(default)]
    answer: String,
    /// What the script found out about the browser.
    fingerprint: Option<String>,
    /// The tags that the script found to hold, such as `webdriver`.
    #[serde(default)]
    signals: Vec<String>,
    /// `navigator.userAgent`
    agent: Option<String>,
    /// Whether the page is in a frame of another origin.
    #[serde(default)]
    framed: bool,
}

impl Solution {
    /// What the pass is to say about the browser, which sent `user_agent` as its header.
    fn pass(&self, challenge: Challenge, user_agent: &str) -> Pass {
        let browser_of = |agent: &str| UserAgent::parse(&agent[..agent.floor_char_boundary(1024)]).client;
        let is_fake = self.agent.as_deref().is_some_and(|agent| browser_of(agent) != browser_of(user_agent));
        let is_invalid =
            self.fingerprint.as_deref().is_some_and(|facts| serde_json::from_str::<Vec<Value>>(facts).is_err());
        let found = [is_fake.then_some("fakeuseragent"), is_invalid.then_some("invalidfp")].into_iter().flatten();
        Pass {
            challenge,
            fingerprint: self.fingerprint.as_ref().map(|facts| stable_hash(&[facts.as_bytes()])),
            signals: Signals::of(self.signals.iter().map(String::as_str).chain(found)),
        }
    }
}

/// Why an endpoint refuses a request.
#[derive(Clone, Copy)]
enum EndpointError {
    Invalid,
    /// The ticket is too old or already used. The client can try again with a new one.
    Expired,
    Wrong,
    Limited,
    Provider(Fault),
    NotFound,
}

impl From<EndpointError> for LocalResponse {
    fn from(error: EndpointError) -> Self {
        let (status, code) = match error {
            EndpointError::Invalid => (403, "invalid"),
            EndpointError::Expired => (403, "expired"),
            EndpointError::Wrong | EndpointError::Provider(Fault::Hostname) => (403, "wrong"),
            EndpointError::Limited => (429, "limited"),
            EndpointError::Provider(_) => (503, "unavailable"),
            EndpointError::NotFound => (404, "not_found"),
        };
        Self::json(status, &json!({"error": code}))
    }
}

/// What a call to an endpoint did that the metrics count.
pub enum Outcome {
    Solved(Challenge),
    /// The captcha provider could not confirm a token, for a cause that is a label of the metric.
    ProviderFault(&'static str),
}

impl Challenger<'_> {
    /// Answers a request for a path under `/.celwall/`.
    pub async fn serve(&self, call: &Call<'_>, state: &State) -> (LocalResponse, Option<Outcome>) {
        let network = address::network(self.client, self.ipv6_prefix);
        let handler = EndpointHandler {
            challenger: self,
            state,
            client: Client { domain: self.domain.id, network, enforced: true },
        };
        let (name, argument) = call.path.split_once('/').unwrap_or((call.path, ""));
        let mut outcome = None;
        let result = match (call.method.as_str(), name, Challenge::named(argument).ok()) {
            ("GET", "ticket", Some(challenge)) => Ok(LocalResponse::json(200, &self.issue(challenge))),
            ("GET", "pass", Some(challenge)) => {
                let passed = self.pass(call.headers).is_some_and(|(pass, _)| pass.challenge >= challenge);
                Ok(LocalResponse::json(
                    200,
                    &json!({"cookie": passed || self.has_cookie(challenge, call.headers), "passed": passed}),
                ))
            }
            ("GET", "image", _) => {
                handler.captcha(argument).map(|captcha| LocalResponse::new(200, "image/png", captcha.png()))
            }
            ("GET", "audio", _) => {
                handler.captcha(argument).map(|captcha| LocalResponse::new(200, "audio/wav", captcha.wav()))
            }
            ("POST", "verify", _) => handler.verify(call).await.map(|(challenge, cookie)| {
                outcome = Some(Outcome::Solved(challenge));
                LocalResponse::json(200, &json!({"passed": true})).with("Set-Cookie", cookie)
            }),
            _ => Err(EndpointError::NotFound),
        };
        if let Err(EndpointError::Provider(fault)) = result {
            outcome = Some(Outcome::ProviderFault(fault.into()));
        }
        (result.unwrap_or_else(LocalResponse::from), outcome)
    }
}

/// Handles the endpoints that need state: the client's rate limits, and the record of used tickets.
struct EndpointHandler<'a> {
    challenger: &'a Challenger<'a>,
    state: &'a State,
    client: Client,
}

impl EndpointHandler<'_> {
    /// Fails if the client is now over its limit.
    fn count_costly_call(&self) -> Result<(), EndpointError> {
        let key = self.client.counter(stable_hash(&[b"costly calls"]) as u64);
        let calls = self.state.count(key, COSTLY_CALLS, self.challenger.now);
        if calls > COSTLY_CALLS.requests.into() { Err(EndpointError::Limited) } else { Ok(()) }
    }

    fn ticket(&self, token: &str) -> Result<Ticket, EndpointError> {
        let ticket = self.challenger.read_ticket(token).ok_or(EndpointError::Invalid)?;
        if self.challenger.now.since(ticket.issued) > LIFETIME { Err(EndpointError::Expired) } else { Ok(ticket) }
    }

    fn captcha(&self, token: &str) -> Result<Captcha, EndpointError> {
        let ticket = self.ticket(token)?;
        if ticket.challenge != Challenge::Captcha || self.challenger.settings.captcha.is_some() {
            return Err(EndpointError::NotFound);
        }
        self.count_costly_call()?;
        Ok(Captcha::of(&ticket, self.challenger.signer))
    }

    async fn verify(&self, call: &Call<'_>) -> Result<(Challenge, String), EndpointError> {
        let solution: Solution = serde_json::from_slice(call.body).map_err(|_| EndpointError::Invalid)?;
        let ticket = self.ticket(&solution.token)?;
        if !ticket.is_solved_by(&solution.nonces) {
            return Err(EndpointError::Invalid);
        }
        // The ticket is used up before the answer is checked, so that each guess costs a proof of work.
        if !self.state.redeem_ticket(ticket.id, ticket.issued, LIFETIME, self.challenger.now) {
            return Err(EndpointError::Expired);
        }
        let pass = solution.pass(ticket.challenge, &self.challenger.user_agent);
        if ticket.challenge == Challenge::Captcha {
            self.check_answer(&ticket, solution.answer, call.host).await?;
        }
        self.state.count_challenge(self.client, ChallengeEvent::Solved, self.challenger.now);
        let (challenger, scope) = (self.challenger, if solution.framed { Scope::Frame } else { Scope::Subresources });
        challenger.remember(ticket.challenge, challenger.new_pass_expiry(), scope, self.state);
        Ok((ticket.challenge, challenger.grant(&ticket, pass, call.host, call.headers)))
    }

    async fn check_answer(&self, ticket: &Ticket, answer: String, host: &str) -> Result<(), EndpointError> {
        static FAILURES: LogThrottle = LogThrottle::new();
        let challenger = self.challenger;
        if self.state.challenges(self.client, ChallengeEvent::Failed, challenger.now) >= MAX_WRONG_ANSWERS.into() {
            return Err(EndpointError::Limited);
        }
        let is_right = match &challenger.settings.captcha {
            None => Captcha::of(ticket, challenger.signer).is_answered_by(&answer),
            Some(provider) => {
                self.count_costly_call()?;
                provider.verify(answer, challenger.client, host).await.map_err(|(fault, error)| {
                    if FAILURES.allows() {
                        warn!(cause = <&str>::from(fault), error, "cannot verify a token with the captcha provider");
                    }
                    EndpointError::Provider(fault)
                })?
            }
        };
        if is_right {
            return Ok(());
        }
        let wrong_answers = self.state.count_challenge(self.client, ChallengeEvent::Failed, challenger.now);
        Err(if wrong_answers > MAX_WRONG_ANSWERS.into() { EndpointError::Limited } else { EndpointError::Wrong })
    }
}
