//! Tests of the real binary, over real sockets, in one folder for each feature. They share one executable, because
//! linking is most of what a test file costs.

mod admin;
mod challenges;
mod config;
mod documentation;
mod floods;
mod front_proxy;
mod inspection;
mod lists;
mod messages;
mod monitoring;
mod origins;
mod process;
mod rate_limits;
mod rules;
mod storage;
mod support;
mod tags;
mod tls;
mod workbench;
