//! Tells from an error of Redis what the operator has to mend.

use redis::{ErrorKind, RedisError};

use crate::telemetry::node_status::Fault;

/// It goes by the text as well, because an error inside a script or a transaction loses its code.
pub fn fault_of(error: &RedisError) -> Fault {
    let text = error.to_string();
    let mentions = |phrases: &[&str]| phrases.iter().any(|phrase| text.contains(phrase));
    if error.kind() == ErrorKind::AuthenticationFailed || mentions(&["NOAUTH", "WRONGPASS", "Authentication required"])
    {
        Fault::RedisLogin
    } else if error.is_io_error() {
        Fault::RedisUnreachable
    } else if matches!(error.code(), Some("MOVED" | "ASK")) || mentions(&["Moved", "MOVED"]) {
        Fault::RedisMoved
    } else if mentions(&["'maxmemory'"]) {
        Fault::RedisFull
    } else if mentions(&["NOPERM", "o permissions", "ACL failure", "The user executing the script"]) {
        Fault::RedisAcl
    } else {
        Fault::RedisError
    }
}

/// The error in Redis's words. Of a pipeline's errors it gives the first, since the others mostly follow from it.
pub fn words_of(error: &RedisError) -> String {
    let errors = error.clone().into_server_errors();
    match errors.as_deref().and_then(<[_]>::first) {
        Some((_, first)) => format!("{} {}", first.code(), first.details().unwrap_or_default().trim_end_matches('.')),
        None => error.to_string(),
    }
}
