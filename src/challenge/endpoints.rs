//! What the challenge page's script calls. The rules do not run on these, or a
//! challenge could stand in the way of its own solution; they have limits of their own.

use std::time::Duration;

use http::{HeaderMap, Method};
use serde::Deserialize;
use serde_json::json;
use tracing::warn;

use super::captcha::Captcha;
use super::ticket::{LIFETIME, Ticket};
use super::{Challenge, Challenger};
use crate::address;
use crate::pages::LocalResponse;
use crate::signing::stable_hash;
use crate::state::{Client, CounterKey, Rate, State};
use crate::telemetry::LogThrottle;

pub const MAX_BODY_SIZE: usize = 32 << 10;

const WRONG_ANSWERS: (&str, Rate) = ("wrong answers", Rate { interval: Duration::from_secs(600), requests: 10 });
/// Drawing, speaking and calling a provider cost us far more than asking costs the client.
const COSTLY_CALLS: (&str, Rate) = ("costly calls", Rate { interval: Duration::from_secs(60), requests: 60 });

#[derive(Deserialize)]
struct Solution {
    token: String,
    nonces: Vec<u32>,
    #[serde(default)]
    answer: String,
    /// What the script found out about the browser.
    fingerprint: Option<String>,
}

#[derive(Clone, Copy)]
enum Refusal {
    Invalid,
    /// Too old, or used already. A new ticket will do.
    Expired,
    Wrong,
    Limited,
    Unavailable,
    NotFound,
}

impl From<Refusal> for LocalResponse {
    fn from(refusal: Refusal) -> Self {
        let (status, code) = match refusal {
            Refusal::Invalid => (403, "invalid"),
            Refusal::Expired => (403, "expired"),
            Refusal::Wrong => (403, "wrong"),
            Refusal::Limited => (429, "limited"),
            Refusal::Unavailable => (503, "unavailable"),
            Refusal::NotFound => (404, "not_found"),
        };
        Self::json(status, &json!({"error": code}))
    }
}

impl Challenger<'_> {
    /// `path` is what follows the prefix. Also gives the challenge, if this call solved one.
    pub async fn serve(
        &self,
        method: &Method,
        path: &str,
        request_headers: &HeaderMap,
        body: &[u8],
        state: &State,
        ipv6_prefix: u8,
    ) -> (LocalResponse, Option<Challenge>) {
        let desk = Desk {
            challenger: self,
            state,
            client: Client { domain: self.domain, network: address::network(self.client, ipv6_prefix), enforced: true },
        };
        let (name, argument) = path.split_once('/').unwrap_or((path, ""));
        let named = Challenge::named(argument).ok();
        let reply = match (method.as_str(), name, named) {
            ("GET", "ticket", Some(challenge)) => Ok(LocalResponse::json(200, &self.issue(challenge))),
            ("GET", "pass", Some(challenge)) => {
                let passed = self.pass(request_headers).is_some_and(|pass| pass.challenge >= challenge);
                Ok(LocalResponse::json(
                    200,
                    &json!({"cookie": passed || self.has_cookie(challenge, request_headers), "passed": passed}),
                ))
            }
            ("GET", "image", _) => {
                desk.captcha(argument).map(|captcha| LocalResponse::new(200, "image/png", captcha.png()))
            }
            ("GET", "audio", _) => {
                desk.captcha(argument).map(|captcha| LocalResponse::new(200, "audio/wav", captcha.wav()))
            }
            ("POST", "verify", _) => match desk.verify(body, request_headers).await {
                Ok((challenge, cookie)) => {
                    return (
                        LocalResponse::json(200, &json!({"passed": true})).with("Set-Cookie", cookie),
                        Some(challenge),
                    );
                }
                Err(refusal) => Err(refusal),
            },
            _ => Err(Refusal::NotFound),
        };
        (reply.unwrap_or_else(LocalResponse::from), None)
    }
}

/// Serves one client's call.
struct Desk<'a> {
    challenger: &'a Challenger<'a>,
    state: &'a State,
    client: Client,
}

impl Desk<'_> {
    fn key(&self, name: &str) -> CounterKey {
        self.client.counter(stable_hash(&[name.as_bytes()]) as u64)
    }

    fn charge(&self, (name, rate): (&str, Rate)) -> Result<(), Refusal> {
        if self.state.count(self.key(name), rate, self.challenger.now) > rate.requests.into() {
            Err(Refusal::Limited)
        } else {
            Ok(())
        }
    }

    fn ticket(&self, token: &str) -> Result<Ticket, Refusal> {
        let ticket = self.challenger.read_ticket(token).ok_or(Refusal::Invalid)?;
        if self.challenger.now.since(ticket.issued) > LIFETIME { Err(Refusal::Expired) } else { Ok(ticket) }
    }

    fn captcha(&self, token: &str) -> Result<Captcha, Refusal> {
        let ticket = self.ticket(token)?;
        if ticket.challenge != Challenge::Captcha || self.challenger.settings.provider.is_some() {
            return Err(Refusal::NotFound);
        }
        self.charge(COSTLY_CALLS)?;
        Ok(Captcha::of(&ticket, self.challenger.signer))
    }

    async fn verify(&self, body: &[u8], request_headers: &HeaderMap) -> Result<(Challenge, String), Refusal> {
        let solution: Solution = serde_json::from_slice(body).map_err(|_| Refusal::Invalid)?;
        let ticket = self.ticket(&solution.token)?;
        if !ticket.is_solved_by(&solution.nonces) {
            return Err(Refusal::Invalid);
        }
        // Spent before the answer is looked at, so that each guess costs a proof of work.
        if !self.state.spend(ticket.id, ticket.issued, LIFETIME, self.challenger.now) {
            return Err(Refusal::Expired);
        }
        if ticket.challenge == Challenge::Captcha {
            self.check_answer(&ticket, solution.answer).await?;
        }
        let fingerprint = solution.fingerprint.map(|facts| stable_hash(&[facts.as_bytes()]));
        Ok((ticket.challenge, self.challenger.grant(&ticket, fingerprint, request_headers)))
    }

    async fn check_answer(&self, ticket: &Ticket, answer: String) -> Result<(), Refusal> {
        static FAILURES: LogThrottle = LogThrottle::new();
        let challenger = self.challenger;
        if self.state.counted(self.key(WRONG_ANSWERS.0), challenger.now) >= WRONG_ANSWERS.1.requests.into() {
            return Err(Refusal::Limited);
        }
        let is_right = match &challenger.settings.provider {
            None => Captcha::of(ticket, challenger.signer).is_answered_by(&answer),
            Some(provider) => {
                self.charge(COSTLY_CALLS)?;
                provider.verify(answer, challenger.client).await.map_err(|error| {
                    if FAILURES.allows() {
                        warn!(error, "the captcha provider failed");
                    }
                    Refusal::Unavailable
                })?
            }
        };
        if is_right { Ok(()) } else { self.charge(WRONG_ANSWERS).and(Err(Refusal::Wrong)) }
    }
}
