//! Writes a MaxMind-format database that holds one record, for 203.0.113.0/24.

use serde_json::{Value, json};

const NETWORK: u32 = u32::from_be_bytes([0, 203, 0, 113]);
const NODES: u32 = 24;

fn control(kind: u8, size: usize) -> Vec<u8> {
    let (short, extra) = if size < 29 { (size as u8, None) } else { (29, Some((size - 29) as u8)) };
    let start = if kind < 8 { vec![kind << 5 | short] } else { vec![short, kind - 7] };
    start.into_iter().chain(extra).collect()
}

fn encode(value: &Value, key: &str) -> Vec<u8> {
    let (kind, size, content) = match value {
        Value::String(text) => (2, text.len(), text.clone().into_bytes()),
        Value::Bool(flag) => (14, usize::from(*flag), Vec::new()),
        Value::Number(number) => {
            let (kind, width) = match key {
                "build_epoch" => (9, 8),
                _ if key.ends_with("_version") || key == "record_size" => (5, 2),
                _ => (6, 4),
            };
            (kind, width, number.as_u64().unwrap().to_be_bytes()[8 - width..].to_vec())
        }
        Value::Array(items) => (11, items.len(), items.iter().flat_map(|item| encode(item, "")).collect()),
        Value::Object(map) => (
            7,
            map.len(),
            map.iter().flat_map(|(key, item)| [encode(&json!(key), ""), encode(item, key)].concat()).collect(),
        ),
        Value::Null => panic!("the format has no null"),
    };
    [control(kind, size), content].concat()
}

pub fn database(kind: &str, record: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    for node in 0..NODES {
        let onward = if node + 1 < NODES { node + 1 } else { NODES + 16 };
        let records = if NETWORK >> (23 - node) & 1 == 0 { [onward, NODES] } else { [NODES, onward] };
        bytes.extend(records.iter().flat_map(|record| record.to_be_bytes()));
    }
    let metadata = json!({
        "binary_format_major_version": 2, "binary_format_minor_version": 0, "build_epoch": 1_700_000_000,
        "database_type": kind, "description": {"en": "test"}, "ip_version": 4, "languages": ["en"],
        "node_count": NODES, "record_size": 32,
    });
    [&bytes, &[0; 16][..], &encode(record, ""), b"\xAB\xCD\xEFMaxMind.com", &encode(&metadata, "")].concat()
}
