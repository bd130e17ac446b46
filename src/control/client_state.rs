//! Saves penalties from memory, where requests read and set them, to the store. It also lifts them for the API.

use std::net::IpAddr;
use std::time::Duration;

use tracing::warn;

use super::{ChangeError, ControlPlane, LiveConfig};
use crate::address;
use crate::config::DomainConfig;
use crate::engine::Status;
use crate::state::{Client, Penalty};
use crate::telemetry::LogThrottle;
use crate::time::Timestamp;

const SAVE_INTERVAL: Duration = Duration::from_millis(200);
const SAVES_PER_PRUNE: u64 = 150;

impl ControlPlane {
    /// Saves new penalties for ever, off the request path.
    pub fn run_penalty_writer(&self) {
        for round in 0u64.. {
            std::thread::sleep(SAVE_INTERVAL);
            self.save_penalties();
            if round % SAVES_PER_PRUNE == 0
                && let Err(error) =
                    self.lock().store.prune_penalties(Timestamp::now(), self.gateway.state.max_penalties())
            {
                warn!(%error, "cannot delete the penalties that have ended, so the store keeps growing");
            }
        }
    }

    pub fn save_penalties(&self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        // The lock comes first, or a penalty that is lifted meanwhile would be written back.
        let live_config = self.lock();
        let unsaved = self.gateway.state.take_unsaved();
        if !unsaved.is_empty()
            && let Err(error) = live_config.store.put_penalties(&unsaved)
            && FAILURES.allows()
        {
            warn!(%error, "cannot save penalties; they hold, but will not outlive a restart");
        }
    }
}

impl LiveConfig {
    fn client(&self, domain: &DomainConfig, ip: IpAddr) -> Client {
        let network = address::network(ip, self.config.settings.client_ip.ipv6_prefix);
        Client { domain: domain.id, network, enforced: self.status(domain) == Status::Active }
    }

    pub fn penalty(&self, domain: &DomainConfig, ip: IpAddr) -> Option<Penalty> {
        self.gateway.state.penalty_record(self.client(domain, ip), Timestamp::now())
    }

    /// Lifts these clients' penalties and clears their counters. It gives how many of them had a penalty.
    pub fn lift_penalties(&mut self, clients: &[(&DomainConfig, IpAddr)]) -> Result<usize, ChangeError> {
        let mut clients: Vec<_> = clients.iter().map(|(domain, ip)| self.client(domain, *ip)).collect();
        clients.sort_by_key(|client| (client.domain, client.network));
        clients.dedup();
        let penalised =
            clients.iter().filter_map(|client| self.gateway.state.penalty_record(*client, Timestamp::now())).count();
        // Both the enforced and the monitored penalty are lifted, because the domain's status may change.
        let both: Vec<_> =
            clients.iter().flat_map(|client| [true, false].map(|enforced| Client { enforced, ..*client })).collect();
        let now = Timestamp::now();
        if let Some(ledger) = &mut self.ledger {
            ledger.lift_penalties(&both, &self.gateway.state, now)?;
        }
        self.store.put_penalties(&both.iter().map(|client| (*client, Penalty::lifted(now))).collect::<Vec<_>>())?;
        self.gateway.state.lift_penalties(&both, now);
        Ok(penalised)
    }
}
