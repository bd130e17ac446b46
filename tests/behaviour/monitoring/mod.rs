//! Events, metrics, logs and health.

mod access_log;
mod event_store;
mod events_and_metrics;
mod faults;
