//! Sizes in bytes, as people write them.

/// Every unit is a power of 1024, as in nginx.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let malformed = || format!("`{text}` is not a size; write bytes (4096) or a number with KiB, MiB or GiB");
    let lower = text.trim().to_ascii_lowercase();
    let (digits, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let shift = match unit.trim() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        _ => return Err(malformed()),
    };
    digits.parse::<usize>().ok().and_then(|count| count.checked_mul(1 << shift)).ok_or_else(malformed)
}

pub fn size_name(bytes: u64) -> String {
    if bytes >= 1 << 20 { format!("{} MiB", bytes >> 20) } else { format!("{} KiB", bytes >> 10) }
}
