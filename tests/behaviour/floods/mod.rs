//! Flood mode.

mod live;
mod thresholds;
