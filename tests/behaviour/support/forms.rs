//! Builds request bodies.

use super::{Request, request};

pub const FORM: &str = "application/x-www-form-urlencoded";
pub const JSON: &str = "application/json";
pub const MULTIPART: &str = "multipart/form-data; boundary=b";

/// A request for `/`. An empty type sends no `Content-Type`.
pub fn typed(method: &str, content_type: &str, body: impl AsRef<[u8]>) -> Request {
    let request = request(method, "/").body(body);
    if content_type.is_empty() { request } else { request.header("Content-Type", content_type) }
}

pub fn part(headers: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("--b\r\n{headers}\r\n\r\n").as_bytes(), content.as_ref(), b"\r\n"].concat()
}

pub fn field(name: &str, value: &str) -> Vec<u8> {
    part(&format!("Content-Disposition: form-data; name=\"{name}\""), value)
}

pub fn file(name: &str, content: &[u8]) -> Vec<u8> {
    part(&format!("Content-Disposition: form-data; name=\"f\"; filename=\"{name}\""), content)
}

pub fn multipart_body(parts: &[Vec<u8>]) -> Vec<u8> {
    [parts.concat(), b"--b--\r\n".into()].concat()
}

pub fn multipart(parts: &[Vec<u8>]) -> Request {
    typed("POST", MULTIPART, multipart_body(parts))
}

pub fn url_encoded(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}
