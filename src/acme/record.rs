//! What is stored about one name, and when its next order is due. This does no I/O and reads no clock.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::certificate::Validity;
use super::failure::{Cause, Failure};
use super::responder::Method;
use crate::util::time::Timestamp;

/// The waits after the authority has refused an order or failed a validation, in seconds. The first is short, because
/// the other method comes next. The rest keep within Let's Encrypt's five failures an hour.
const REFUSAL_WAITS: [u64; 6] = [1, 60, 300, 900, 2700, 3600];
/// After about a day of refusals the wait is longer still, since Let's Encrypt suspends a name that never stops failing.
const REFUSALS_IN_A_DAY: u32 = 28;
const LONG_REFUSAL_WAIT: Duration = Duration::from_secs(6 * 3600);
/// While the authority is unavailable, the wait starts at the first of these and doubles up to the second.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const MAX_WAIT: Duration = Duration::from_secs(900);
/// An order that the authority has not finished by then is given up.
const PENDING_LIFETIME: Duration = Duration::from_secs(86_400);
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(5);
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(86_400);

/// A stored record. `Storage` adds the version of its format.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Record {
    /// Counts the changes.
    revision: u64,
    pub issued: Option<Issued>,
    pub pending: Option<PendingOrder>,
    /// The method to try next.
    pub method: Method,
    pub failures: Option<Failures>,
}

/// A certificate, and the plan for its renewal.
#[derive(Clone, Deserialize, Serialize)]
pub struct Issued {
    pub chain: String,
    pub key: String,
    received_at: Timestamp,
    pub renew_at: Timestamp,
    /// When the authority last advised us to renew, if it gives renewal information (ARI).
    pub window: Option<(Timestamp, Timestamp)>,
    next_check: Timestamp,
    /// How many certificates in a row before this one were replaced within half their lifetime.
    early_renewals: u32,
}

/// An order whose name has been validated. It is stored before the certificate is asked for, because authorities issue
/// only a few for a name in a week, and neither an outage nor a restart should waste one.
#[derive(Clone, Deserialize, Serialize)]
pub struct PendingOrder {
    pub url: String,
    /// The new certificate's key, in PEM.
    pub key: String,
    pub validated_at: Timestamp,
}

/// The orders that have failed since the last success.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Failures {
    pub count: u32,
    /// Those that were not for an unavailable authority.
    refusals: u32,
    /// The latest reason, and then the last one for each method, since an operator may have meant only one to work.
    reasons: Vec<Reason>,
    last_at: Timestamp,
    pub retry_at: Timestamp,
    /// Whether the authority has asked for the wait.
    is_wait_demanded: bool,
}

#[derive(Clone, Deserialize, Serialize)]
struct Reason {
    method: Option<Method>,
    message: String,
}

impl Failures {
    pub fn describe(&self) -> String {
        self.reasons.iter().map(|reason| reason.message.as_str()).collect::<Vec<_>>().join("; before that, ")
    }
}

/// What is due for a name.
#[derive(Clone, Copy, PartialEq)]
pub enum Task {
    Order,
    CheckRenewalInfo,
}

impl Issued {
    /// An authority whose every certificate is due at once, or a wrong clock, must not cause a stream of orders.
    fn earliest_renewal(&self, validity: Validity) -> Timestamp {
        let wait = FIRST_WAIT.saturating_mul(8u32.saturating_pow(self.early_renewals));
        self.received_at + wait.min(validity.lifetime() / 3).max(FIRST_WAIT)
    }
}

impl Record {
    /// Orders two nodes' records for a name. A certificate always outranks a record of failures.
    pub fn version(&self) -> (u64, u64) {
        // A stored time has only milliseconds.
        (self.issued.as_ref().map_or(0, |issued| issued.received_at.0 / 1000), self.revision)
    }

    /// `max_wait` shortens our own wait after a failure, but not one that the authority has asked for.
    pub fn due(&self, now: Timestamp, max_wait: Option<Duration>) -> Option<Task> {
        if let Some(issued) = self.issued.as_ref().filter(|issued| now < issued.renew_at) {
            return (now >= issued.next_check).then_some(Task::CheckRenewalInfo);
        }
        let has_waited = |failures: &Failures| {
            let is_cut_short = max_wait.is_some_and(|wait| now.since(failures.last_at) >= wait);
            now >= failures.retry_at || is_cut_short && !failures.is_wait_demanded
        };
        self.failures.as_ref().is_none_or(has_waited).then_some(Task::Order)
    }

    /// The next step is due at once.
    pub fn note_validation(&mut self, pending: PendingOrder, now: Timestamp) {
        self.failures.iter_mut().for_each(|failures| failures.retry_at = now);
        (self.pending, self.revision) = (Some(pending), self.revision.saturating_add(1));
    }

    pub fn note_certificate(&mut self, chain: String, key: String, validity: Validity, now: Timestamp) {
        let old = self.issued.take();
        // It must outrank the old one even if that was dated by a clock that is ahead.
        let received_at = old.as_ref().map_or(now, |old| now.max(old.received_at + Duration::from_millis(1)));
        let replaced_early = old.filter(|old| now.since(old.received_at) < validity.lifetime() / 2);
        let early_renewals = replaced_early.map_or(0, |old| old.early_renewals.saturating_add(1));
        let mut issued =
            Issued { chain, key, received_at, renew_at: now, window: None, next_check: now, early_renewals };
        issued.renew_at = validity.last_part(3).max(issued.earliest_renewal(validity));
        *self = Self {
            revision: self.revision.saturating_add(1),
            issued: Some(issued),
            method: self.method,
            ..Self::default()
        };
    }

    /// `window` is `None` if the authority gave none. `chance`, from 0 to 1, chooses the moment within it.
    pub fn note_renewal_info(
        &mut self,
        window: Option<(Timestamp, Timestamp)>,
        wait: Duration,
        validity: Validity,
        (now, chance): (Timestamp, f64),
    ) {
        let Some(issued) = &mut self.issued else { return };
        if let Some((start, end)) = window.filter(|(start, end)| start <= end && window != issued.window) {
            let advised = start + end.since(start).mul_f64(chance);
            issued.renew_at = advised.min(validity.last_part(10)).max(issued.earliest_renewal(validity));
            issued.window = window;
        }
        issued.next_check = now + wait.min(validity.lifetime() / 10).clamp(MIN_CHECK_INTERVAL, MAX_CHECK_INTERVAL);
        self.revision = self.revision.saturating_add(1);
    }

    /// `chance`, from 0 to 1, adds up to a fifth to the wait, so that many names do not all try at once.
    pub fn note_failure(&mut self, failure: Failure, (now, chance): (Timestamp, f64)) {
        let failures = self.failures.get_or_insert_default();
        failures.count = failures.count.saturating_add(1);
        let method = if let Cause::Validation(method) = failure.cause { Some(method) } else { None };
        failures.reasons.retain(|earlier| earlier.method.is_some() && earlier.method != method);
        failures.reasons.insert(0, Reason { method, message: failure.message });
        self.method = method.map_or(self.method, Method::other);
        let (wait, demanded) = if let Cause::Unavailable(demanded) = failure.cause {
            self.pending.take_if(|pending| now.since(pending.validated_at) > PENDING_LIFETIME);
            (FIRST_WAIT.saturating_mul(2u32.saturating_pow(failures.count - 1)).min(MAX_WAIT), demanded)
        } else {
            self.pending = None;
            let seconds = REFUSAL_WAITS[(failures.refusals as usize).min(REFUSAL_WAITS.len() - 1)];
            failures.refusals = failures.refusals.saturating_add(1);
            (if failures.refusals > REFUSALS_IN_A_DAY { LONG_REFUSAL_WAIT } else { Duration::from_secs(seconds) }, None)
        };
        let wait = wait.max(demanded.unwrap_or_default());
        failures.retry_at = now + wait + (wait / 5).min(MAX_WAIT).mul_f64(chance);
        (failures.last_at, failures.is_wait_demanded) = (now, demanded.is_some());
        self.revision = self.revision.saturating_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);
    const START: Timestamp = Timestamp(1_800_000_000_000_000);

    fn issued_for(days: u32) -> (Record, Validity) {
        let (mut record, validity) = (Record::default(), Validity { start: START, end: START + DAY * days });
        record.note_certificate(String::new(), String::new(), validity, START);
        (record, validity)
    }

    /// How many orders are made within `period`, if `attempt` gives the result of each.
    fn orders_within(period: Duration, mut attempt: impl FnMut(&mut Record, Timestamp)) -> usize {
        let mut record = Record::default();
        let seconds = (0..period.as_secs()).map(|second| START + Duration::from_secs(second));
        seconds
            .filter(|now| (record.due(*now, None) == Some(Task::Order)).then(|| attempt(&mut record, *now)).is_some())
            .count()
    }

    #[test]
    fn renewal_is_at_two_thirds_unless_the_authority_advises_a_time_before_the_last_tenth() {
        assert_eq!(issued_for(6).0.issued.unwrap().renew_at, START + DAY * 4);
        for (from, to, expected) in [(10, 20, 15), (70, 72, 71), (100, 200, 81), (20, 10, 60)] {
            let (mut record, validity) = issued_for(90);
            let window = Some((START + DAY * from, START + DAY * to));
            // Neither the same advice again nor a failed request for it moves the moment.
            for (window, chance) in [(window, 0.5), (window, 0.0), (None, 0.0)] {
                record.note_renewal_info(window, DAY, validity, (START, chance));
                assert_eq!(record.issued.as_ref().unwrap().renew_at, START + DAY * expected);
            }
        }
    }

    #[test]
    fn failures_stay_within_an_authority_s_limits() {
        let failing = |cause| move |record: &mut Record, now| record.note_failure(Failure::new(cause, ""), (now, 0.0));
        assert_eq!(orders_within(DAY / 24, failing(Cause::Validation(Method::Http01))), 5);
        assert_eq!(orders_within(DAY * 3, failing(Cause::Other)), 36);
        assert_eq!(orders_within(DAY / 24, failing(Cause::Unavailable(None))), 12);
        assert_eq!(orders_within(DAY, failing(Cause::Unavailable(Some(DAY / 2)))), 2);
    }

    #[test]
    fn advice_to_renew_at_once_is_followed_ever_more_slowly() {
        let orders = orders_within(DAY, |record, now| {
            let validity = Validity { start: now, end: now + DAY * 90 };
            record.note_certificate(String::new(), String::new(), validity, now);
            record.note_renewal_info(Some((START, START)), DAY, validity, (now, 0.0));
        });
        assert_eq!(orders, 7);
    }
}
