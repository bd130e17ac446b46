//! `celwall presets` lists the presets and their policies, or prints one preset.

use super::style::Style::{self, Bold, Dim};
use super::{Failed, print};
use crate::config::{PRESETS, Preset};

pub(super) fn execute(name: Option<String>) -> Result<(), Failed> {
    let Some(name) = name else {
        PRESETS.iter().for_each(list);
        print(
            "Add a preset to `include:` to enable its policies that are marked `active`.\n\
             To change a single policy, set it to active, monitor or off under `policies:`.",
        );
        return Ok(());
    };
    let name = name.trim_start_matches("preset:");
    let preset = Preset::named(name).map_err(|advice| format!("there is no preset `{name}`; {advice}"))?;
    print(preset.text.trim_end());
    Ok(())
}

fn list(preset: &'static Preset) {
    print(format_args!(
        "{}\n{}",
        Bold.paint(format_args!("preset:{}", preset.name)),
        Dim.paint(preset.about("description"))
    ));
    for policy in preset.policies() {
        let default = if policy.is_on_by_default() { "active" } else { "off" };
        let action = Style::of_action(policy.action()).paint(format!("{:10}", policy.action()));
        print(format_args!("  {:28} {default:7} {action} {}", policy.slug, policy.name()));
    }
    print("");
}
