//! Penalties between memory, where requests read and set them, and the store.

use std::net::IpAddr;
use std::time::Duration;

use tracing::warn;

use super::{Catalogue, Control, Refusal};
use crate::address;
use crate::config::Domain;
use crate::engine::Status;
use crate::state::{Client, Penalty};
use crate::telemetry::Throttle;
use crate::time::Timestamp;

const SAVE_EVERY: Duration = Duration::from_millis(200);
const PRUNE_ROUNDS: u64 = 150;

impl Control {
    /// Saves new penalties for ever, off the request path.
    pub fn keep_saving(&self) {
        for round in 1u64.. {
            std::thread::sleep(SAVE_EVERY);
            self.save_penalties();
            if round % PRUNE_ROUNDS == 0 {
                let _ = self.lock().store.prune_penalties(Timestamp::now(), self.gateway.state.most_penalties());
            }
        }
    }

    pub fn save_penalties(&self) {
        static FAILURES: Throttle = Throttle::new();
        // Taken under the lock, or one that is cleared meanwhile would be written back.
        let catalogue = self.lock();
        let unsaved = self.gateway.state.take_unsaved();
        if !unsaved.is_empty()
            && let Err(error) = catalogue.store.put_penalties(&unsaved)
            && FAILURES.allows()
        {
            warn!(%error, "cannot save penalties; they hold, but will not outlive a restart");
        }
    }
}

impl Catalogue {
    fn client(&self, domain: &Domain, ip: IpAddr) -> Client {
        let network = address::network(ip, self.config.settings.client_ip.ipv6_prefix);
        Client { domain: domain.id, network, enforced: self.status(domain) == Status::Active }
    }

    pub fn penalty(&self, domain: &Domain, ip: IpAddr) -> Option<Penalty> {
        self.gateway.state.penalty_record(self.client(domain, ip), Timestamp::now())
    }

    /// Lifts these clients' penalties and clears their counters. Tells how many had one.
    pub fn pardon(&mut self, clients: &[(&Domain, IpAddr)]) -> Result<usize, Refusal> {
        let mut clients: Vec<_> = clients.iter().map(|(domain, ip)| self.client(domain, *ip)).collect();
        clients.sort_by_key(|client| (client.domain, client.network));
        clients.dedup();
        let penalised =
            clients.iter().filter_map(|client| self.gateway.state.penalty_record(*client, Timestamp::now())).count();
        // Whatever the domain's status is now, it may change back.
        let both: Vec<_> =
            clients.iter().flat_map(|client| [true, false].map(|enforced| Client { enforced, ..*client })).collect();
        let now = Timestamp::now();
        if let Some(link) = &mut self.link {
            link.pardon(&both, &self.gateway.state, now)?;
        }
        self.store.put_penalties(&both.iter().map(|client| (*client, Penalty::lifted(now))).collect::<Vec<_>>())?;
        self.gateway.state.pardon(&both, now);
        Ok(penalised)
    }
}
