//! Small helpers that know nothing of rules or requests.

pub mod address;
pub mod http_client;
pub mod percent;
pub mod signing;
pub mod size;
pub mod suggest;
pub mod table;
pub mod text;
pub mod text_file;
pub mod thread_counters;
pub mod time;
pub mod tls;
pub mod weak_cache;
pub mod wildcard;
