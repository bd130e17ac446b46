//! Gives a redacted response an `ETag` of its own, and turns that back into the origin's in a conditional request.
//!
//! A weak tag would not do, because `If-Match` never accepts one.

use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH, IF_RANGE};
use http::{HeaderMap, StatusCode};
use memchr::memmem;
use pingora::http::ResponseHeader;

const SUFFIX: &[u8] = b"-celwall";

/// The request headers in which tags are restored. `If-Range` is not one, since a range never continues a redacted
/// text.
pub const CONDITIONS: [&str; 3] = ["if-match", "if-none-match", "if"];

/// The tag for the redacted form of the response, or `None` if the origin's will do.
pub fn for_redacted(head: &ResponseHeader) -> Option<Vec<u8>> {
    let strong = head.headers.get(ETAG).map(|etag| etag.as_bytes()).filter(|etag| !etag.starts_with(b"W/"))?;
    Some(match strong.strip_suffix(b"\"") {
        Some(open) => [open, SUFFIX, b"\""].concat(),
        None => [strong, SUFFIX].concat(),
    })
}

/// The tag for a 304 that confirms a redacted copy. Only the request shows that it does, as a 304 has no type or body.
pub fn for_not_modified(head: &ResponseHeader, request_headers: &HeaderMap) -> Option<Vec<u8>> {
    if head.status != StatusCode::NOT_MODIFIED {
        return None;
    }
    let held = request_headers.get_all(IF_NONE_MATCH);
    for_redacted(head).filter(|etag| held.iter().any(|list| memmem::find(list.as_bytes(), etag).is_some()))
}

/// A list of tags with the origin's in place of ours, or `None` if it has none of ours.
pub fn restore(list: &[u8]) -> Option<Vec<u8>> {
    let ends_tag = |at: &usize| list.get(at + SUFFIX.len()).is_none_or(|next| b"\", ]".contains(next));
    let mut restored = Vec::new();
    let mut copied = 0;
    for at in memmem::find_iter(list, SUFFIX).filter(ends_tag) {
        restored.extend_from_slice(&list[copied..at]);
        copied = at + SUFFIX.len();
    }
    (copied > 0).then(|| [&restored, &list[copied..]].concat())
}

/// Whether a range in this request would be joined to a redacted copy, whose offsets are not the origin's.
pub fn continues_redacted_copy(request_headers: &HeaderMap) -> bool {
    let mut lists = [IF_RANGE, IF_MATCH].into_iter().flat_map(|name| request_headers.get_all(name));
    lists.any(|list| restore(list.as_bytes()).is_some())
}
