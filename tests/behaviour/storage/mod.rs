//! What is stored, on one node and in a fleet.

#[cfg(target_os = "linux")]
mod clock;
mod durability;
mod failover;
pub mod fleet;
mod managed_redis;
mod released;
#[cfg(target_os = "linux")]
mod upgrade;
