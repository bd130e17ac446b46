//! A total number of bytes that requests reserve from, of which one client address can have only a share.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use prometheus::IntGauge;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::warn;

use crate::pages::Page;
use crate::proxy::abort::{Abort, ErrorPage};
use crate::telemetry::{LogThrottle, Metrics};

/// The bytes that one permit stands for. A semaphore takes a `u32`, which could not count a large body's bytes.
const UNIT: usize = 1 << 10;
/// One address can have the total divided by this.
const SHARES: usize = 3;
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Requests get room in the order in which they ask for it.
pub struct Budget {
    total: Semaphore,
    /// The shares of the addresses that have a reservation now.
    shares: DashMap<IpAddr, Arc<Semaphore>>,
    share_units: usize,
    setting: &'static str,
    reserved: IntGauge,
    waiting: IntGauge,
    refusals: LogThrottle,
}

impl Budget {
    /// `name` labels the metrics, and `setting` is the key that the log tells the operator to raise.
    pub fn new(name: &str, setting: &'static str, bytes: usize, metrics: &Metrics) -> Arc<Self> {
        Arc::new(Self {
            total: Semaphore::new(bytes / UNIT),
            shares: DashMap::new(),
            share_units: bytes / UNIT / SHARES,
            setting,
            reserved: metrics.body_buffer_bytes.with_label_values(&[name]),
            waiting: metrics.body_buffer_waiting.with_label_values(&[name]),
            refusals: LogThrottle::new(),
        })
    }

    /// The most that one address can reserve, in bytes.
    pub fn share(&self) -> usize {
        self.share_units * UNIT
    }

    /// Waits for room, and gives a 503 after `patience`. A body that needs more than a share gets the whole share.
    pub async fn reserve(
        self: &Arc<Self>,
        client: IpAddr,
        bytes: usize,
        patience: Duration,
    ) -> Result<Reservation, Abort> {
        let share = self.shares.entry(client).or_insert_with(|| Semaphore::new(self.share_units).into()).clone();
        let mut reservation = Reservation { budget: self.clone(), client, share: Some(share), units: 0 };
        let bytes = bytes.min(self.share());
        if !reservation.try_grow_to(bytes) {
            self.waiting.inc();
            // The request may be dropped while it waits.
            let _waiting = scopeguard::guard(&self.waiting, IntGauge::dec);
            timeout(patience, reservation.grow_to(bytes)).await.ok().flatten().ok_or_else(|| self.refuse(client))?;
        }
        Ok(reservation)
    }

    fn refuse(&self, client: IpAddr) -> Abort {
        if self.refusals.allows() {
            warn!(%client, "no room to buffer a body: `{}`, or this client's share of it, is used up", self.setting);
        }
        let page = ErrorPage::new(503, Page::BadRequest("the server has no room to buffer a body just now"));
        Abort::ErrorPage(ErrorPage { retry_after: Some(RETRY_AFTER), ..page })
    }
}

/// Room in a budget, which is given back when this is dropped.
pub struct Reservation {
    budget: Arc<Budget>,
    client: IpAddr,
    /// `None` only while it is being dropped.
    share: Option<Arc<Semaphore>>,
    units: usize,
}

impl Reservation {
    fn units_lacking(&self, bytes: usize) -> u32 {
        bytes.div_ceil(UNIT).saturating_sub(self.units).try_into().unwrap_or(u32::MAX)
    }

    /// The share comes first, so that one address cannot fill the queue for the total.
    async fn grow_to(&mut self, bytes: usize) -> Option<()> {
        let units = self.units_lacking(bytes);
        let of_share = self.share.as_ref()?.acquire_many(units).await.ok()?;
        self.budget.total.acquire_many(units).await.ok()?.forget();
        of_share.forget();
        self.set_units(self.units + units as usize);
        Some(())
    }

    fn try_grow_to(&mut self, bytes: usize) -> bool {
        let units = self.units_lacking(bytes);
        let Some(Ok(of_share)) = self.share.as_ref().map(|share| share.try_acquire_many(units)) else { return false };
        let Ok(of_total) = self.budget.total.try_acquire_many(units) else { return false };
        of_total.forget();
        of_share.forget();
        self.set_units(self.units + units as usize);
        true
    }

    /// Grows to `bytes`, or gives a 503. It does not wait, since all the holders could be waiting for each other.
    pub fn grow_or_refuse(&mut self, bytes: usize) -> Result<(), Abort> {
        if self.try_grow_to(bytes) { Ok(()) } else { Err(self.budget.refuse(self.client)) }
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        let spare = self.units.saturating_sub(bytes.div_ceil(UNIT));
        self.set_units(self.units - spare);
        self.budget.total.add_permits(spare);
        self.share.iter().for_each(|share| share.add_permits(spare));
    }

    fn set_units(&mut self, units: usize) {
        self.budget.reserved.add((units as i64 - self.units as i64) * UNIT as i64);
        self.units = units;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
        self.share = None;
        self.budget.shares.remove_if(&self.client, |_, share| Arc::strong_count(share) == 1);
    }
}
