//! Finds the operating system, CPU, device and browser engine that a user agent names.

use super::leading_version;

/// The value of the first row that has one of its words in `text`.
fn first_of(text: &str, rows: &[(&[&str], &'static str)]) -> &'static str {
    rows.iter().find(|(words, _)| words.iter().any(|word| text.contains(word))).map_or("", |(_, value)| value)
}

pub fn os(text: &str) -> String {
    let text = &text.replace('_', ".");
    let version = |word: &str| text.split_once(word).map(|(_, rest)| leading_version(rest.trim_start()));
    let (name, version) = if let Some(version) = version("windows phone") {
        ("windows phone", version)
    } else if let Some(kernel) = version("windows nt") {
        let releases = [("10.0", "10"), ("6.3", "8.1"), ("6.2", "8"), ("6.1", "7"), ("6.0", "vista"), ("5.1", "xp")];
        ("windows", releases.iter().find(|release| release.0 == kernel).map_or("", |release| release.1))
    } else if let Some(version) = version("iphone os").or_else(|| version("cpu os")) {
        ("ios", version)
    } else if let Some(version) = version("android") {
        ("android", version)
    } else if let Some(version) = version("mac os x") {
        ("mac os x", version)
    } else {
        let rows: [(&[&str], _); 6] = [
            (&["cros "], "chrome os"),
            (&["windows"], "windows"),
            (&["macintosh"], "mac os x"),
            (&["freebsd"], "freebsd"),
            (&["openbsd"], "openbsd"),
            (&["linux"], "linux"),
        ];
        (first_of(text, &rows), "")
    };
    let mut words = vec![name];
    let major_minor = version.split('.').take(2).collect::<Vec<_>>().join(".");
    words.extend((!major_minor.is_empty()).then_some(major_minor.as_str()));
    words.join(" ")
}

pub fn cpu(text: &str) -> &'static str {
    first_of(
        text,
        &[
            (&["aarch64", "arm64", "armv", "arm_64", "; arm"], "arm"),
            (&["intel", "x86", "x64", "win64", "wow64", "amd64", "i686", "i386"], "intel"),
            (&["ppc", "powerpc"], "ppc"),
        ],
    )
}

pub fn device(text: &str) -> &'static str {
    first_of(
        text,
        &[
            (&["playstation"], "playstation"),
            (&["xbox"], "xbox"),
            (&["nintendo"], "nintendo"),
            (&["smart-tv", "smarttv", "android tv", "appletv", "crkey", "web0s", "bravia", "roku"], "tv"),
            (&["ipad"], "ipad"),
            (&["ipod"], "ipod"),
            (&["iphone"], "iphone"),
            (&["macintosh"], "mac"),
            (&["; sm-", "; samsung"], "samsung"),
            (&["; pixel", "; nexus"], "google"),
            (&["huawei"], "huawei"),
            (&["xiaomi", "; redmi"], "xiaomi"),
            (&["android"], "android"),
        ],
    )
}

pub fn device_type(text: &str, device: &str, os: &str) -> &'static str {
    match device {
        "playstation" | "xbox" | "nintendo" => "console",
        "tv" => "na",
        _ if ["ios", "android", "windows phone"].iter().any(|mobile| os.starts_with(mobile)) => "mobile",
        _ if ["mobile", "iphone", "ipad", "opera mini"].iter().any(|word| text.contains(word)) => "mobile",
        _ if os.is_empty() => "na",
        _ => "desktop",
    }
}

pub fn engine(text: &str) -> &'static str {
    first_of(
        text,
        &[
            (&["trident/"], "trident"),
            (&["presto/"], "presto"),
            (&["applewebkit"], "applewebkit"),
            (&["gecko/"], "gecko"),
        ],
    )
}
