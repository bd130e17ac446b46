//! Recognises gRPC calls, which always go to the origin over HTTP/2.

use http::Version;
use http::header::CONTENT_TYPE;
use pingora::http::RequestHeader;

use crate::facts::headers;

/// Whether the request is a gRPC call. gRPC-Web does not count, since it is made to pass through ordinary HTTP.
pub fn is_grpc(head: &RequestHeader) -> bool {
    head.version == Version::HTTP_2
        && headers::media_type(&headers::joined(&head.headers, &CONTENT_TYPE)).split('+').next()
            == Some("application/grpc")
}

/// Whether a body starts as a gRPC message does, with a compression flag. Rules do not read a call's body, so without
/// this check any body could get past them by claiming to be gRPC.
pub fn starts_a_message(chunk: &[u8]) -> bool {
    matches!(chunk, [] | [0 | 1, ..])
}
