//! Keeps this node's ledger in sync with the fleet's in Redis.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use tracing::{error, info, warn};

use super::overlay::{compile_rule, load_overlays};
use super::{ChangeError, ControlPlane, LiveConfig};
use crate::document::Problems;
use crate::storage::fleet::FleetError;
use crate::storage::store::Edit;
use crate::telemetry::node_status::Fault;
use crate::telemetry::{LogThrottle, colours_stderr};

/// How many times a change is tried when other nodes keep changing the ledger first.
pub const MAX_ATTEMPTS: usize = 200;
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

fn cause_of(error: &ChangeError) -> String {
    match error {
        ChangeError::Store(error) => format!("the data directory cannot keep them: {error}"),
        ChangeError::Fleet(FleetError::Down(cause) | FleetError::Unconfirmed(cause)) => cause.clone(),
        _ => "other nodes keep changing them".into(),
    }
}

impl ControlPlane {
    /// Catches up with the fleet on each of `changes`, for ever. It calls `ready` after the first attempt.
    pub fn run_rule_sync(&self, changes: &Receiver<()>, ready: impl FnOnce()) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let (mut ready, mut is_behind) = (Some(ready), false);
        loop {
            let is_notified = changes.recv_timeout(RETRY_INTERVAL).is_ok();
            let mut live_config = self.lock();
            if is_notified
                || is_behind
                || ready.is_none() && live_config.ledger.as_ref().is_some_and(|ledger| ledger.position.is_none())
            {
                let outcome = live_config.catch_up();
                is_behind = outcome.is_err();
                self.gateway.status.report(Fault::RulesOutOfSync, outcome.as_ref().err().map(cause_of));
                if let Some(error) = outcome.err().filter(|_| self.gateway.status.is_redis_up() && FAILURES.allows()) {
                    warn!(?error, "cannot sync the fleet's rules from Redis");
                }
                ready.take().into_iter().for_each(|ready| ready());
            }
        }
    }
}

impl LiveConfig {
    /// Applies the changes that other nodes have made. Outside a fleet it does nothing.
    pub fn catch_up(&mut self) -> Result<(), ChangeError> {
        let mut outcomes = (0..MAX_ATTEMPTS).map(|_| self.merge());
        outcomes
            .find(|outcome| !matches!(outcome, Err(ChangeError::Fleet(FleetError::Conflict))))
            .unwrap_or(Err(FleetError::Conflict.into()))
    }

    fn merge(&mut self) -> Result<(), ChangeError> {
        let Some(ledger) = &mut self.ledger else { return Ok(()) };
        if let Some(fault) = self.gateway.status.redis_outage() {
            return Err(FleetError::Down(fault.message().into()).into());
        }
        let mut update = ledger.read()?;
        // A node shares its ids before its rules, so ids that are read second cover every rule that was read first.
        self.sync_domains()?;
        let Some(ledger) = &mut self.ledger else { return Ok(()) };
        if update.is_full {
            self.store.prepare_to_join(&self.own_key)?;
            let file_ids = self.config.domains.iter().flat_map(|domain| &domain.rules).map(|rule| rule.id).collect();
            let (missing, moves) = self.store.missing_from(&update.entries, &file_ids)?;
            if !missing.is_empty() {
                update.position = ledger.append(&update.position, &missing)?;
            }
            moves.iter().for_each(|(old, new)| {
                info!("this node's rule {old} has been renumbered to {new}, to agree with the fleet's rule ids")
            });
            update.entries.extend(missing);
        }
        let is_changed = self.store.merge_entries(&update.entries)? || update.is_full;
        ledger.position = Some(update.position);
        if is_changed {
            self.refresh()?;
        }
        self.gateway.status.set_lacks_fleet_rules(false);
        Ok(())
    }

    /// Publishes what the store now holds. Another node's rule cannot be refused, so one that does not compile here is
    /// reported.
    pub(super) fn refresh(&mut self) -> Result<(), ChangeError> {
        let (mut problems, mut broken) = (Problems::default(), 0);
        let overlays = load_overlays(&self.config, &self.store, &mut problems, |domain, id, body, problems| {
            let known = self.overlays.get(&domain).and_then(|overlay| overlay.rules.get(&id));
            let unchanged = known.filter(|(_, known)| *known == body).cloned();
            unchanged.or_else(|| compile_rule(id, body, &self.config, problems)).or_else(|| {
                broken += 1;
                known.cloned()
            })
        })?;
        let before = std::mem::replace(&mut self.overlays, overlays);
        self.gateway.status.set_broken_rules(broken);
        if problems.errors() > 0 {
            self.gateway.telemetry.write_stderr(&problems.render(colours_stderr()));
        }
        if broken > 0 {
            error!(
                "{broken} of the fleet's rules do not compile with this node's configuration file; \
                 this node keeps its previous version of each, and does not enforce those that have none"
            );
        }
        self.signer = self.load_signer()?;
        self.publish(|id| before.get(&id).is_none_or(|before| !before.is_same_as(&self.overlays[&id])));
        Ok(())
    }

    /// Stores the edits. In a fleet they go to Redis first, from where every node gets them.
    pub(super) fn commit(&mut self, edits: Vec<Edit>) -> Result<(), ChangeError> {
        // An earlier edit that is still unsaved must not overwrite these later.
        self.save_cancellations()?;
        let Some(ledger) = self.ledger.as_mut().filter(|_| !edits.is_empty()) else {
            return Ok(self.store.write(edits)?);
        };
        let (entries, position) = (self.store.stamp(edits)?, ledger.position.clone().ok_or(FleetError::Conflict)?);
        let position = ledger.append(&position, &entries)?;
        self.store
            .merge_entries(&entries)
            .map_err(|error| FleetError::Unconfirmed(format!("this node cannot store the change: {error}")))?;
        ledger.position = Some(position);
        Ok(())
    }
}
