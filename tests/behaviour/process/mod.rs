//! The process, from its command line to its shutdown.

mod command_line;
mod connection_limits;
mod readiness;
mod shutdown;
mod start_up;
