//! Tests of the real binary, over real sockets. They share one executable
//! because linking is most of what a test file costs.

mod api;
mod bodies;
mod browser;
mod challenges;
mod command_line;
mod configuration;
mod console;
mod content_tags;
mod crawlers;
mod custom_rules;
mod documentation;
mod durability;
mod event_store;
mod explain;
mod expressions;
mod fleet;
mod forwarding;
mod geoip;
mod http2;
mod networks;
mod observability;
mod operation;
mod origins;
mod rate_limits;
mod redaction;
mod released;
mod reloading;
mod replay;
mod response_bodies;
mod rule_tests;
mod support;
mod tls;
mod uploads;
mod vendor_examples;
mod verdicts;
