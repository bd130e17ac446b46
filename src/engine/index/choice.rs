//! Picks the triggers that a rule is filed under. Any one part of an `and`
//! would be right; the cheapest is the one that fires least and wakes fewest.

use foldhash::HashMap;

use super::Positions;
use crate::expr::guard::{Anchor, Guard, Subject, Trigger};
use crate::expr::{NumberField, TextField};

/// What is known when the index is consulted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Available {
    /// Every rule is then evaluated.
    Nothing,
    /// No body, no response and no tags yet.
    RequestHead,
    Everything,
}

/// A guess at the share of requests for which it fires, plus the price of looking.
fn weight(trigger: &Trigger, available: Available) -> f64 {
    use TextField::*;
    let late = |weight| if available == Available::Everything { weight } else { f64::INFINITY };
    let (field, anchor, text) = match trigger {
        Trigger::Client(first, last) => {
            return if last - first < 1 << 24 || *first >> 48 != 0 && last - first < 1 << 100 { 0.001 } else { 0.2 };
        }
        Trigger::Tag(_) => return late(0.05),
        Trigger::Probe(_) => return 2.0,
        Trigger::Text(Subject::Number(NumberField::Status), ..) => return late(0.2),
        Trigger::Text(Subject::Number(_), ..) => return 0.02,
        Trigger::Text(Subject::Text(field, _), anchor, text) => (field, *anchor, text),
    };
    let rarity = match text.len() {
        _ if !text.is_ascii() => 0.0,
        1.. if anchor == Anchor::Whole => 0.002,
        length => 0.5f64.powi(length.min(10) as i32),
    };
    match field {
        Method | Scheme | HttpVersion | Host | OriginIp => 0.5,
        Country | OwnerType | Client | ClientType | Os | Cpu | Device | DeviceType | Engine => 0.1,
        Body | ResponseBody => late(1.0 + rarity),
        Arg(_) | UploadExtension | UploadContentType | ResponseHeader(_) => late(0.01 + rarity),
        _ => rarity,
    }
}

struct Chooser<'a> {
    available: Available,
    uses: HashMap<&'a Trigger, u32>,
}

impl<'a> Chooser<'a> {
    fn count(&mut self, guard: &'a Guard) {
        match guard {
            Guard::Trigger(trigger) => *self.uses.entry(trigger).or_default() += 1,
            Guard::AllOf(parts) | Guard::AnyOf(parts) => parts.iter().for_each(|part| self.count(part)),
        }
    }

    /// The cost, which is infinite if the rule must always run, and the triggers.
    fn cheapest(&self, guard: &'a Guard) -> (f64, Vec<&'a Trigger>) {
        match guard {
            Guard::Trigger(trigger) => (weight(trigger, self.available) * f64::from(self.uses[trigger]), vec![trigger]),
            Guard::AllOf(parts) => parts
                .iter()
                .map(|part| self.cheapest(part))
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .unwrap_or((f64::INFINITY, Vec::new())),
            Guard::AnyOf(parts) => parts.iter().map(|part| self.cheapest(part)).fold(
                (0.0, Vec::new()),
                |(sum, mut all), (cost, triggers)| {
                    all.extend(triggers);
                    (sum + cost, all)
                },
            ),
        }
    }
}

/// The rules that always run, and those that each trigger wakes.
pub fn choose(guards: &[Guard], available: Available) -> (Positions, HashMap<&Trigger, Positions>) {
    let mut chooser = Chooser { available, uses: HashMap::default() };
    guards.iter().for_each(|guard| chooser.count(guard));
    let (mut always, mut filed) = (Positions::new(), HashMap::<_, Positions>::default());
    for (guard, position) in guards.iter().zip(0..) {
        match chooser.cheapest(guard) {
            (cost, triggers) if cost.is_finite() && available != Available::Nothing => {
                triggers.into_iter().for_each(|trigger| filed.entry(trigger).or_default().push(position))
            }
            _ => always.push(position),
        }
    }
    (always, filed)
}
