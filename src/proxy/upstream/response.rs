//! The origin's response, while the rules look at it.

use bytes::Bytes;
use http::HeaderName;
use http::header::{CONTENT_SECURITY_POLICY, LINK};
use pingora::http::ResponseHeader;

use super::session::UpstreamSession;
use crate::facts::Response;
use crate::facts::body::Body;
use crate::proxy::downstream::hop_by_hop_in;

/// A response whose head has arrived. None of it has been sent to the client.
pub struct UpstreamResponse {
    /// The start of the body, as it was sent, if it has been read for the rules.
    pub buffered_body: Bytes,
    /// It holds the head, and the rest of the body is read from it.
    pub session: UpstreamSession,
}

impl UpstreamResponse {
    pub fn head(&self) -> &ResponseHeader {
        self.session.head()
    }

    /// The response as the rules see it.
    pub fn facts<'a>(&'a self, body: Option<&'a Body>) -> Response<'a> {
        Response { status: self.head().status.as_u16(), headers: &self.head().headers, body }
    }

    /// Whether it is an event stream, gRPC or an upgrade. These may never end, so they are not buffered.
    pub fn is_stream(&self) -> bool {
        self.facts(None).is_stream()
    }
}

pub fn remove_headers(head: &mut ResponseHeader, is_removed: impl Fn(&HeaderName) -> bool) {
    let removed: Vec<_> = head.headers.keys().filter(|name| is_removed(name)).cloned().collect();
    removed.iter().for_each(|name| drop(head.remove_header(name)));
}

/// Leaves a 1xx response only the headers that browsers act on. It is sent before the rules see the response, so it
/// would otherwise show what they remove or block.
pub fn only_hints(head: &ResponseHeader) -> Box<ResponseHeader> {
    let (mut hints, is_hop_by_hop) = (Box::new(head.clone()), hop_by_hop_in(head));
    remove_headers(&mut hints, |name| is_hop_by_hop(name) || name != LINK && name != CONTENT_SECURITY_POLICY);
    hints
}
