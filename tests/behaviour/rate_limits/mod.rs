//! Rate limiters and penalties.

mod counting;
mod distinct;
mod password_guessing;
