//! The tools that show what rules would do before they are live. None of them touches real traffic.

pub mod logs;
pub mod simulation;
pub mod tuning;
