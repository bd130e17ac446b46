//! Shows when flood mode would have started during a replay.

use crate::cli::style::Style::{Bold, Dim, Plain};
use crate::cli::style::grouped;
use crate::cli::{pluralise, print};
use crate::state::FloodCause;
use crate::workbench::simulation::replay::{FloodReport, Peak, ReplayedFlood};

const MAX_SHOWN: usize = 20;

pub fn show(report: &FloodReport, names_domain: bool) {
    let place = if names_domain { format!(" in {}", report.domain) } else { String::new() };
    let heading = match report.starts {
        0 => format!("Flood mode would not have started{place}."),
        starts => format!("Flood mode would have started {}{place}:", pluralise(starts, "time")),
    };
    print(format_args!("\n{}", Bold.paint(heading)));
    report.floods.iter().take(MAX_SHOWN).for_each(|flood| print(Plain.paint(describe(flood))));
    if report.starts > MAX_SHOWN as u64 {
        print(format_args!("  and {} more", grouped(report.starts - MAX_SHOWN as u64)));
    }
    let settings = &report.settings;
    show_peak("2 s", report.busiest_2s, "burst_threshold", settings.burst_threshold);
    show_peak("10 s", report.busiest_10s, "global_threshold", settings.global_threshold);
}

fn describe(ReplayedFlood { start, end, cause, requests }: &ReplayedFlood) -> String {
    let (span, last, previous) = match cause {
        FloodCause::BurstThreshold => ("2 s", requests.last_2s, requests.previous_2s),
        _ => ("10 s", requests.last_10s, requests.previous_10s),
    };
    let (start, end, cause) = (start.to_display_string(), end.to_display_string(), <&str>::from(cause));
    format!(
        "  {start} to {end}  {} requests in {span}, up from {} in the previous {span} ({cause})",
        grouped(last),
        grouped(previous)
    )
}

fn show_peak(span: &str, peak: Peak, key: &str, threshold: u32) {
    if peak.requests == 0 {
        return;
    }
    let (requests, time) = (pluralise(peak.requests, "request"), peak.time.to_display_string());
    let threshold = grouped(threshold.into());
    print(Dim.paint(format_args!(
        "  Outside flood mode, the busiest {span} had {requests}, at {time}. {key} is {threshold}."
    )));
}
