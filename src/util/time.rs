//! Timestamps and durations. The engine is given the time as a value, so that it can run on a real or a simulated
//! clock.

use std::cell::Cell;
use std::fmt;
use std::ops::Add;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, FixedOffset, SecondsFormat};

/// Keeps every sum of a timestamp and a duration far from overflow.
pub const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A point in time, as microseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The system clock, with any step that NTP makes. Passes, penalties and a fleet's counters are compared with the
    /// clocks of other processes.
    pub fn now() -> Self {
        Self(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    /// Gives `None` for a time before the epoch.
    pub fn of(time: DateTime<FixedOffset>) -> Option<Self> {
        time.timestamp_micros().try_into().ok().map(Self)
    }

    /// Reads Unix time. One before the epoch becomes the epoch.
    pub fn from_seconds(seconds: i64) -> Self {
        Self(0) + Duration::from_secs(seconds.try_into().unwrap_or(0))
    }

    /// Reads RFC 3339.
    pub fn parse(text: &str) -> Option<Self> {
        Self::of(DateTime::parse_from_rfc3339(text).ok()?)
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1_000_000
    }

    /// Formats the time as pages and reports show it: `2025-01-31 12:00:00 UTC`.
    pub fn to_display_string(self) -> String {
        self.with_rfc3339(|text| [&text[..10], " ", &text[11..19], " UTC"].concat())
    }

    /// Lends out the time as text. Each thread keeps the last one, since a flood asks for the same millisecond many times.
    fn with_rfc3339<T>(self, read: impl FnOnce(&str) -> T) -> T {
        thread_local!(static LAST: Cell<Option<(u64, String)>> = const { Cell::new(None) });
        let millis = self.0 / 1000;
        let (_, text) = LAST.take().filter(|(known, _)| *known == millis).unwrap_or_else(|| {
            let time = DateTime::from_timestamp_micros(self.0 as i64).unwrap_or_default();
            (millis, time.to_rfc3339_opts(SecondsFormat::Millis, true))
        });
        let result = read(&text);
        LAST.set(Some((millis, text)));
        result
    }

    /// The time that has passed since `earlier`, or zero if that is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros() as u64))
    }
}

/// Writes a timestamp exactly, as a number, with `#[serde(with = "Micros")]`.
#[derive(serde::Deserialize, serde::Serialize)]
#[serde(remote = "Timestamp")]
pub struct Micros(u64);

impl serde::Serialize for Timestamp {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.with_rfc3339(|text| serializer.serialize_str(text))
    }
}

impl<'de> serde::Deserialize<'de> for Timestamp {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom("expected an RFC 3339 time"))
    }
}

/// RFC 3339, in UTC, to the millisecond.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.with_rfc3339(|text| f.write_str(text))
    }
}

/// Reads `600`, `10m` or `1h30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let malformed =
        || format!("`{text}` is not a duration; write seconds (600) or a number with ms, s, m, h or d (10m)");
    let mut rest = text.trim();
    let bare = rest.bytes().all(|byte| byte.is_ascii_digit());
    let mut millis = 0u64;
    loop {
        let (digits, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let (unit, tail) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let scale = match unit.trim() {
            "" if bare => 1_000,
            "ms" => 1,
            "s" => 1_000,
            "m" => 60_000,
            "h" => 3_600_000,
            "d" => 86_400_000,
            _ => return Err(malformed()),
        };
        let count: u64 = digits.parse().map_err(|_| malformed())?;
        millis = millis.saturating_add(count.saturating_mul(scale));
        rest = tail;
        if rest.is_empty() {
            break;
        }
    }
    let duration = Duration::from_millis(millis);
    if duration > MAX_DURATION {
        return Err(format!("`{text}` is longer than 100 years"));
    }
    Ok(duration)
}

/// Writes a duration as `parse_duration` reads it, such as `1h30m`.
pub fn format_duration(duration: Duration) -> String {
    let (mut millis, mut text) = (duration.as_millis(), String::new());
    for (scale, unit) in [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1_000, "s"), (1, "ms")] {
        if millis >= scale {
            text += &format!("{}{unit}", millis / scale);
            millis %= scale;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_as_people_write_them() {
        for (text, seconds) in [("600", 600), ("10m", 600), ("1h30m", 5400), ("2d", 172_800), ("0s", 0)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)));
            assert_eq!(parse_duration(&format_duration(Duration::from_secs(seconds))), parse_duration(text));
        }
        for text in ["", "m", "1h30", "-5", "1.5h", "10 minutes", "99999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
