//! Reads and clears penalties and lasting tags for the API.

use std::net::IpAddr;

use super::{ChangeError, LiveConfig};
use crate::config::DomainConfig;
use crate::engine::Status;
use crate::state::{Client, LastingTag, Penalty};
use crate::storage::record::Record;
use crate::util::address;
use crate::util::time::Timestamp;

impl LiveConfig {
    fn client(&self, domain: &DomainConfig, ip: IpAddr) -> Client {
        let network = address::network(ip, self.config.settings.client_ip.ipv6_prefix);
        Client { domain: domain.id, network, enforced: self.status(domain) == Status::Active }
    }

    pub fn penalty(&self, domain: &DomainConfig, ip: IpAddr) -> Option<Penalty> {
        self.gateway.state.penalty_record(self.client(domain, ip), Timestamp::now())
    }

    /// The tags that last on the address, and on the sessions that were tagged there.
    pub fn lasting_tags(&self, ip: IpAddr) -> Vec<LastingTag> {
        let network = address::network(ip, self.config.settings.client_ip.ipv6_prefix);
        self.gateway.state.find_lasting_tags(Timestamp::now(), |tag| tag.network == network)
    }

    /// Lifts these clients' penalties, and clears their counters and lasting tags. It gives how many of them had a
    /// penalty or a tag.
    pub fn lift_penalties(&mut self, clients: &[(&DomainConfig, IpAddr)]) -> Result<usize, ChangeError> {
        let mut clients: Vec<_> = clients.iter().map(|(domain, ip)| self.client(domain, *ip)).collect();
        clients.sort_by_key(|client| (client.domain, client.network));
        clients.dedup();
        let (state, now) = (&self.gateway.state, Timestamp::now());
        let tags = state.find_lasting_tags(now, |tag| clients.iter().any(|client| client.network == tag.network));
        let has_record = |client: &&Client| {
            state.penalty_record(**client, now).is_some()
                || tags.iter().any(|tag| (tag.domain, tag.network) == (client.domain, client.network))
        };
        let cleared = clients.iter().filter(has_record).count();
        // Both the enforced and the monitored penalty are lifted, because the domain's status may change.
        let both: Vec<_> =
            clients.iter().flat_map(|client| [true, false].map(|enforced| Client { enforced, ..*client })).collect();
        self.lift(&both, now)?;
        self.save_state();
        Ok(cleared)
    }

    /// Lifts penalties in the fleet, in the store and in memory.
    fn lift(&mut self, clients: &[Client], now: Timestamp) -> Result<(), ChangeError> {
        if let Some(ledger) = &mut self.ledger {
            ledger.lift_penalties(clients, &self.gateway.state, now)?;
        }
        let lifts = clients.iter().map(|client| Record::Penalty { client: *client, penalty: Penalty::lifted(now) });
        self.store.put_expiring(&lifts.collect::<Vec<_>>())?;
        self.gateway.state.lift_penalties(clients, now);
        Ok(())
    }
}
