//! Speaks to the authority: it orders one name's certificate, and asks when to renew it.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use instant_acme::{
    Account, AuthorizationHandle, AuthorizationStatus, Authorizations, CertificateIdentifier, ChallengeStatus,
    ChallengeType, Error, Identifier, NewOrder, Order, OrderStatus,
};
use parking_lot::Mutex;
use rcgen::{CertificateParams, CertificateSigningRequest, DistinguishedName, KeyPair};

use super::Authority;
use super::account::AccountCache;
use super::certificate::Certificate;
use super::failure::{self, Cause, Failure};
use super::record::PendingOrder;
use super::responder::{Method, Responder};
use super::storage::Storage;
use super::transport::{call, last_retry_after};
use crate::storage::fleet::CertificateExchange;
use crate::util::time::Timestamp;

/// How long the authority may take for a validation, and again to issue the certificate.
const STEP_TIMEOUT: Duration = Duration::from_secs(180);
const FIRST_POLL: Duration = Duration::from_millis(250);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(5);
/// How much of a `Retry-After` is honoured while an order is being polled.
const MAX_POLL_WAIT: Duration = Duration::from_secs(30);

/// What an order has produced. The chain and the key are PEM.
pub struct NewCertificate {
    pub chain: String,
    pub key: String,
    pub parsed: Certificate,
}

/// The authority's advice on when to renew a certificate.
pub struct RenewalInfo {
    pub window: (Timestamp, Timestamp),
    /// How long to wait before asking again.
    pub wait: Duration,
}

/// Our connection to one authority. Its calls block for up to minutes.
pub struct Client {
    pub authority: Authority,
    account: Mutex<AccountCache>,
    pub responder: Arc<Responder>,
    pub fleet: Option<Arc<CertificateExchange>>,
}

/// Calls `check` at growing intervals until it gives a value. It gives `None` once the time is up.
fn poll<T>(mut check: impl FnMut() -> Result<Option<T>, Failure>) -> Result<Option<T>, Failure> {
    let (deadline, mut interval) = (Instant::now() + STEP_TIMEOUT, FIRST_POLL);
    while Instant::now() < deadline {
        if let Some(value) = check()? {
            return Ok(Some(value));
        }
        sleep(interval.max(last_retry_after().min(MAX_POLL_WAIT)));
        interval = (interval * 3 / 2).min(MAX_POLL_INTERVAL);
    }
    Ok(None)
}

fn challenge_type(method: Method) -> ChallengeType {
    if method == Method::Http01 { ChallengeType::Http01 } else { ChallengeType::TlsAlpn01 }
}

/// Gives the order's authorization, which is fetched on first use. An order for one name has at most one.
async fn authorization<'a>(all: &'a mut Authorizations<'_>) -> Result<AuthorizationHandle<'a>, Error> {
    all.next().await.ok_or("the authorization")?
}

impl Client {
    pub fn new(
        authority: Authority,
        storage: Storage,
        responder: Arc<Responder>,
        fleet: Option<Arc<CertificateExchange>>,
    ) -> Self {
        Self {
            account: AccountCache::new(authority.clone(), storage, fleet.clone()).into(),
            authority,
            responder,
            fleet,
        }
    }

    /// Gives `None` if the authority has no renewal information (ARI).
    pub fn renewal_info(&self, id: &CertificateIdentifier<'_>) -> Result<Option<RenewalInfo>, Failure> {
        let account = self.account.lock().get()?;
        let answer = call(async || match account.renewal_info(id).await {
            Err(Error::Unsupported(_)) => Ok(None),
            answer => answer.map(Some),
        })?;
        Ok(answer.map(|(info, wait)| {
            let [start, end] = [info.suggested_window.start, info.suggested_window.end]
                .map(|time| Timestamp::from_seconds(time.unix_timestamp()));
            RenewalInfo { window: (start, end), wait }
        }))
    }

    /// Stores the fleet's account here, or ours in the fleet. It gives false if a job is using the account just now.
    pub fn synchronise_account(&self) -> bool {
        self.account.try_lock().map(|mut account| account.synchronise()).is_some()
    }

    /// Saves the account if that failed before, unless an order is opening it just now.
    pub fn save_account(&self) -> std::io::Result<()> {
        self.account.try_lock().map_or(Ok(()), |mut account| account.save())
    }

    /// Places an order and has its name validated. `method` is tried if it can be. `replaces` exempts a renewal from
    /// some rate limits.
    pub fn begin_order(
        &self,
        name: &str,
        method: Method,
        replaces: Option<CertificateIdentifier<'_>>,
    ) -> Result<PendingOrder, Failure> {
        let account = self.account.lock().get()?;
        let mut order = new_order(&account, name, replaces).inspect_err(|failure| {
            if failure.cause == Cause::AccountGone {
                self.account.lock().forget(&account);
            }
        })?;
        if order.state().status == OrderStatus::Pending && !order.state().authorizations.is_empty() {
            let validated = self.validate(&mut order, name, method);
            self.responder.remove(name);
            self.fleet.iter().for_each(|fleet| fleet.withdraw_answer(name));
            validated?;
        }
        let key = KeyPair::generate().map_err(key_failure)?.serialize_pem();
        Ok(PendingOrder { url: order.url().to_owned(), key, validated_at: Timestamp::now() })
    }

    /// Asks for the certificate and downloads it. After a failure, this goes on from wherever the order has got to.
    pub fn finish_order(
        &self,
        name: &str,
        PendingOrder { url, key, .. }: PendingOrder,
    ) -> Result<NewCertificate, Failure> {
        let account = self.account.lock().get()?;
        let mut order = call(async || account.order(url.clone()).await)?;
        if wait_while(&mut order, &[OrderStatus::Pending])? == OrderStatus::Ready {
            let request = signing_request(name, &key).map_err(key_failure)?;
            call(async || order.finalize_csr(request.der()).await)?;
        }
        wait_while(&mut order, &[OrderStatus::Ready, OrderStatus::Processing])?;
        let chain = call(async || order.certificate().await)?.unwrap_or_default();
        let unusable = |reason| Failure::new(Cause::Other, &format!("the new certificate cannot be used: {reason}"));
        Ok(NewCertificate { parsed: Certificate::parse(name, &chain, &key).map_err(unusable)?, chain, key })
    }

    fn validate(&self, order: &mut Order, name: &str, preferred: Method) -> Result<(), Failure> {
        let (status, offered) = call(async || {
            let mut all = order.authorizations();
            let state = authorization(&mut all).await?;
            Ok((state.status, state.challenges.iter().map(|challenge| challenge.r#type.clone()).collect::<Vec<_>>()))
        })?;
        if status != AuthorizationStatus::Pending {
            return Ok(());
        }
        let is_possible = |method: &Method| {
            offered.contains(&challenge_type(*method)) && (self.authority.serves_http || *method != Method::Http01)
        };
        let no_method = "the CA offers no challenge that celwall can use; \
                         it needs TLS-ALPN-01, or HTTP-01 and an HTTP port in `listen`";
        let method = [preferred, preferred.other()].into_iter().find(is_possible);
        let method = method.ok_or_else(|| Failure::new(Cause::Other, no_method))?;
        call(async || {
            let mut all = order.authorizations();
            let mut handle = authorization(&mut all).await?;
            let mut challenge = handle.challenge(challenge_type(method)).ok_or("the challenge")?;
            let answer = challenge.key_authorization();
            self.responder.insert(name, answer.as_str());
            // Without Redis, the validation still succeeds if it happens to reach this node.
            self.fleet.iter().for_each(|fleet| _ = fleet.publish_answer(name, answer.as_str()));
            if challenge.status == ChallengeStatus::Pending { challenge.set_ready().await } else { Ok(()) }
        })
        .map_err(|failure| match failure.cause {
            // Some authorities validate before they answer.
            Cause::Other => failed_validation(method, &failure.message),
            _ => failure,
        })?;
        let mut problem = None;
        let status = poll(|| {
            let status;
            (status, problem) = call(async || {
                let mut all = order.authorizations();
                let mut handle = authorization(&mut all).await?;
                let state = handle.refresh().await?;
                let error = state.challenges.iter().find_map(|challenge| challenge.error.as_ref());
                Ok((state.status, error.map(failure::quote)))
            })?;
            Ok((status != AuthorizationStatus::Pending).then_some(status))
        })?;
        match (status, problem) {
            (Some(AuthorizationStatus::Valid), _) => Ok(()),
            (_, Some(problem)) => Err(failed_validation(method, &problem)),
            (Some(_), None) => Err(failed_validation(method, "the CA gave no reason")),
            (None, None) => Err(failed_validation(method, "the CA did not finish in time")),
        }
    }
}

fn failed_validation(method: Method, reason: &str) -> Failure {
    Failure::new(Cause::Validation(method), &format!("{method} validation failed, and {reason}"))
}

fn new_order(account: &Account, name: &str, replaces: Option<CertificateIdentifier<'_>>) -> Result<Order, Failure> {
    let identifiers = [Identifier::Dns(name.to_owned())];
    let send = |request: NewOrder<'_>| call(async || account.new_order(&request).await);
    match replaces.map(|id| send(NewOrder::new(&identifiers).replaces(id))) {
        // The old certificate may be another account's, or an earlier order may already have claimed it.
        None | Some(Err(Failure { cause: Cause::Other, .. })) => send(NewOrder::new(&identifiers)),
        Some(result) => result,
    }
}

fn signing_request(name: &str, key: &str) -> Result<CertificateSigningRequest, rcgen::Error> {
    let mut parameters = CertificateParams::new([name.to_owned()])?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.serialize_request(&KeyPair::from_pem(key)?)
}

fn key_failure(error: rcgen::Error) -> Failure {
    Failure::new(Cause::Other, &format!("cannot generate the private key and the certificate signing request: {error}"))
}

/// Gives the order's status once it is none of these, unless it has become invalid.
fn wait_while(order: &mut Order, statuses: &[OrderStatus]) -> Result<OrderStatus, Failure> {
    let mut is_fresh = true;
    let reached = poll(|| {
        if !std::mem::take(&mut is_fresh) {
            call(async || order.refresh().await.map(drop))?;
        }
        match order.state() {
            state if state.status == OrderStatus::Invalid => Err(state.error.clone().map_or_else(
                || Failure::new(Cause::Other, "the CA marked the order as invalid and gave no reason"),
                |problem| Error::Api(problem).into(),
            )),
            state => Ok(Some(state.status).filter(|status| !statuses.contains(status))),
        }
    })?;
    reached.ok_or_else(|| Failure::new(Cause::Unavailable(None), "the CA has not finished the order yet"))
}
