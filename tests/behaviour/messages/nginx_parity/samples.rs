//! The oddities that the messages are made of.

use Part::*;

use crate::support::message::as_chunks;

pub const DATE: &str = "Tue, 15 Nov 1994 08:12:31 GMT";
pub const RANGE: &[u8] = b"Range: bytes=0-1,5-";
const BODY: &[u8] = b"a=1&b=\x00\xff\r\n0\r\n\r\nGET / HTTP/1.1\r\n\r\n";

/// One way in which an exchange differs from a plain GET and its 200. A header may be several lines.
#[derive(Clone, Copy, Debug)]
pub enum Part {
    Method(&'static str),
    Target(&'static [u8]),
    /// What follows the target in the request line.
    Version(&'static str),
    Host(&'static str),
    RequestHeader(&'static [u8]),
    RequestBody(Framing),
    /// The request's lines end without a carriage return.
    RequestLineFeeds,
    /// What comes before the request line.
    RequestPrefix(&'static str),
    StatusLine(&'static [u8]),
    ResponseHeader(&'static [u8]),
    ResponseBody(Framing),
    ResponseLineFeeds,
    /// So many `Set-Cookie` headers.
    Cookies(usize),
}

/// How a body is sent. In the headers, `LENGTH` stands for its length.
#[derive(Clone, Copy, Debug)]
pub enum Framing {
    Plain(&'static str),
    /// The headers, and the size of the chunks.
    Chunked(&'static str, usize),
    /// The chunks as they are written.
    RawChunks(&'static str),
}

impl Framing {
    fn headers_and_body(self) -> (String, Vec<u8>) {
        let (headers, body) = match self {
            Self::Plain(headers) => (headers, BODY.to_vec()),
            Self::Chunked(headers, size) => (headers, as_chunks(BODY, size)),
            Self::RawChunks(chunks) => (CHUNKED, chunks.into()),
        };
        (headers.replace("LENGTH", &BODY.len().to_string()), body)
    }
}

/// A request, and the response that the origin gives it.
#[derive(Default)]
pub struct Exchange(Vec<Part>);

impl Exchange {
    pub fn with(mut self, part: &Part) -> Self {
        self.0.push(*part);
        self
    }

    pub fn request(&self) -> Vec<u8> {
        let (mut prefix, mut method, mut target, mut version) = ("", "GET", &b"/"[..], " HTTP/1.1");
        let (mut host, mut headers, mut framing, mut line_end) = ("Host: a.test", Vec::new(), None, "\r\n");
        for part in &self.0 {
            match *part {
                RequestPrefix(text) => prefix = text,
                Method(text) => method = text,
                Target(text) => target = text,
                Version(text) => version = text,
                Host(text) => host = text,
                RequestHeader(text) => headers.push(text.to_vec()),
                RequestBody(how) => framing = Some(how),
                RequestLineFeeds => line_end = "\n",
                _ => {}
            }
        }
        if version.contains("1.0") && !matches!(framing, None | Some(Framing::Plain(_))) {
            framing = Some(Framing::Plain("Content-Length: LENGTH"));
        }
        let (framing, body) = framing.map(Framing::headers_and_body).unwrap_or_default();
        let first_line = [prefix.as_bytes(), method.as_bytes(), b" ", target, version.as_bytes()].concat();
        message([vec![first_line, host.into()], headers, vec![framing.into()]].concat(), line_end, &body)
    }

    pub fn response(&self) -> Vec<u8> {
        let (mut status_line, mut line_end) = (&b"HTTP/1.1 200 OK"[..], "\r\n");
        let mut headers = vec![b"X-Origin: 1".to_vec(), b"Connection: close".to_vec()];
        let mut framing = Framing::Plain("Content-Length: LENGTH");
        for part in &self.0 {
            match *part {
                StatusLine(text) => status_line = text,
                ResponseHeader(text) => headers.push(text.to_vec()),
                Cookies(count) => headers.extend((0..count).map(|index| format!("Set-Cookie: c{index}=1").into())),
                ResponseBody(how) => framing = how,
                ResponseLineFeeds => line_end = "\n",
                _ => {}
            }
        }
        let (framing, body) = framing.headers_and_body();
        message([vec![status_line.to_vec()], headers, vec![framing.into()]].concat(), line_end, &body)
    }
}

fn message(mut lines: Vec<Vec<u8>>, line_end: &str, body: &[u8]) -> Vec<u8> {
    lines.retain(|line| !line.is_empty());
    [&lines.join(line_end.as_bytes())[..], line_end.as_bytes(), line_end.as_bytes(), body].concat()
}

const CHUNKED: &str = "Transfer-Encoding: chunked";
const METHODS: &[&str] =
    &["HEAD", "POST", "PUT", "DELETE", "PATCH", "OPTIONS", "PROPFIND", "MKCALENDAR", "M-SEARCH", "QUERY", "PURGE"];
const TARGETS: &[&[u8]] = &[
    b"/s?q=caf\xe9",
    b"/caf\xe9/\xff",
    b"/caf\xc3\xa9?\xe2\x82\xac=\xe2\x82",
    b"/a%2Fb/%2f%5C",
    b"//a///b//",
    b"/a;b=c;d/e?f;g",
    b"/?",
    b"/??a=?&&=",
    b"/?q=100%&r=%zz&s=%00&t=%u20ac",
    b"/%E9%e9%25%2525",
    b"/{a}|^[b]\\c?{d}|^[e]\\`f`",
    b"/\"a\"'b'?'c'",
    b"/a:b@c,d=e+f$g!*()~",
    b"/.well-known/.../..a/a..",
    b"/http://b.test/?u=http://c.test/../",
    b"http://a.test/b?c",
];
const REQUEST_HEADERS: &[&[u8]] = &[
    b"X-Empty:",
    b"X-Tight:a",
    b"X-Padded:    a  b   ",
    b"X-Tab: a\tb",
    b"X-Latin: caf\xe9",
    b"X-Unicode: \xe2\x82\xac",
    b"x-mIxEd-cAsE: A",
    b"X-Twice: a\r\nX-Other: b\r\nX-Twice: c",
    b"X-Colons: a:b::c",
    b"X-Odd[name]: a",
    b"X-Caf\xe9: a",
    b"9: a",
    b"Cookie: a=1\r\nCookie: b=\"2\"; c; =; d=\xff",
    b"Authorization: Bearer a.b-c_d=",
    RANGE,
    b"If-None-Match: W/\"a\", \"b\"",
    b"Accept-Encoding: gzip;q=0, br",
    b"Content-Type: text/plain; charset=\"a b\"",
    b"Content-Encoding: unheard-of",
    b"Expect: 100-Continue",
    b"TE: trailers",
    b"Keep-Alive: 300",
    b"Connection: keep-alive",
    b"Connection: Close",
    b"Via: 1.1 other",
    b"Max-Forwards: 0",
    b"Upgrade: h2c",
];
const STATUS_LINES: &[&[u8]] = &[
    b"HTTP/1.0 200 OK",
    b"HTTP/1.2 200 OK",
    b"HTTP/1.1  200 OK",
    b"HTTP/1.1 200 All is well, thanks",
    b"HTTP/1.1 201 Created",
    b"HTTP/1.1 204 No Content",
    b"HTTP/1.1 205 Reset Content",
    b"HTTP/1.1 207 Multi-Status",
    b"HTTP/1.1 299 ",
    b"HTTP/1.1 299",
    b"HTTP/1.1 302 Found",
    b"HTTP/1.1 304 Not Modified",
    b"HTTP/1.1 401 Unauthorized",
    b"HTTP/1.1 408 Request Timeout",
    b"HTTP/1.1 500 Oops",
    b"HTTP/1.1 599 Other",
    b"HTTP/1.1 999 Request denied",
];
const RESPONSE_HEADERS: &[&[u8]] = &[
    b"Date: Tue, 15 Nov 1994 08:12:31 GMT",
    b"X-Empty:",
    b"X-Tight:a",
    b"X-Padded:    a  b   ",
    b"X-Tab: a\tb",
    b"X_Under.score: a",
    b"X-Two-Returns: a\r\r\nX-Next: b",
    b"Content-Disposition: attachment; filename=caf\xe9.txt",
    b"Set-Cookie: a=1; Expires=Tue, 15 Nov 1994 08:12:31 GMT\r\nX-Between: b\r\nset-cookie: c=2",
    b"Location: http://127.0.0.1:1/a b?\xc3\xa9",
    b"WWW-Authenticate: Basic realm=\"a\"\r\nWWW-Authenticate: Bearer",
    b"Cache-Control: no-cache\r\nCache-Control: private",
    b"Vary: *",
    b"Expires: 0",
    b"ETag: unquoted",
    b"Content-Encoding: unheard-of",
    b"Keep-Alive: timeout=x",
    b"Alt-Svc: clear",
];
const OTHERS: &[Part] = &[
    Version(" HTTP/1.0"),
    Version(" HTTP/1.2"),
    Version("   HTTP/1.1  "),
    RequestPrefix("\r\n\r\n"),
    RequestLineFeeds,
    Host("host:a.test"),
    RequestBody(Framing::Plain("Content-Length: LENGTH")),
    RequestBody(Framing::Plain("content-length:  00LENGTH ")),
    RequestBody(Framing::Chunked(CHUNKED, 1)),
    RequestBody(Framing::Chunked("transfer-encoding: Chunked", 1000)),
    RequestBody(Framing::RawChunks("0\r\n\r\n")),
    RequestBody(Framing::RawChunks("00A;a=\"b\"\r\n0123456789\r\n000;c\r\nX-Trailer: d\r\n\r\n")),
    ResponseLineFeeds,
    Cookies(300),
    ResponseBody(Framing::Plain("")),
    ResponseBody(Framing::Plain("Content-Length: 00LENGTH")),
    ResponseBody(Framing::Plain("Content-Length: 3")),
    ResponseBody(Framing::Chunked(CHUNKED, 1)),
    ResponseBody(Framing::Chunked("Transfer-Encoding: CHUNKED", 7)),
    ResponseBody(Framing::RawChunks("00A ;a=\"b\"\r\n0123456789\r\n000;c\r\n\r\n")),
];

/// The parts that both proxies must deliver in the same way.
pub fn agreed() -> impl Iterator<Item = Part> {
    (METHODS.iter().copied().map(Method))
        .chain(TARGETS.iter().copied().map(Target))
        .chain(REQUEST_HEADERS.iter().copied().map(RequestHeader))
        .chain(STATUS_LINES.iter().copied().map(StatusLine))
        .chain(RESPONSE_HEADERS.iter().copied().map(ResponseHeader))
        .chain(OTHERS.iter().copied())
}

/// How the manual's row starts, the status that the client gets from celwall, and what causes the difference.
#[rustfmt::skip]
pub const DIFFERENCES: &[(&str, u16, Part)] = &[
    ("A dot segment in the path", 200, Target(b"/a/../b")),
    ("A dot segment beside", 400, Target(b"/a/..%2fb")),
    ("A dot segment beside", 400, Target(b"/a/..;/b")),
    ("`<` or `>`", 200, Target(b"/a?b=<c>")),
    ("A space or a control character in the target", 200, Target(b"/a b\xe9")),
    ("A fragment", 200, Target(b"/a#b")),
    ("An absolute URL", 400, Target(b"http://b.test/")),
    ("A `Host` with", 400, Host("Host: a.test:b")),
    ("`TRACE`", 200, Method("TRACE")),
    ("`TRACE`", 200, Method("get")),
    ("A request header with `_`", 200, RequestHeader(b"X_Under: a")),
    ("A request header with `_`", 200, RequestHeader(b"X.Dot: a")),
    ("A request header that `Connection` names", 200, RequestHeader(b"Connection: X-Hop\r\nX-Hop: a")),
    ("A request header that `Connection` names", 200, RequestHeader(b"Proxy-Authorization: Basic YTpi")),
    ("`X-Forwarded-Host`", 200, RequestHeader(b"X-Forwarded-Host: b.test")),
    ("A repeated `Authorization`", 200, RequestHeader(b"Authorization: a\r\nAuthorization: b")),
    ("A repeated `Authorization`", 200, RequestBody(Framing::Plain("Content-Length: LENGTH, LENGTH"))),
    ("Both `Content-Length` and", 200, RequestBody(Framing::Chunked("Content-Length: 1\r\nTransfer-Encoding: chunked", 9))),
    ("A control character in a header's value", 200, RequestHeader(b"Cookie: a=\x01b")),
    ("A control character in a header's value", 200, ResponseHeader(b"X-Control: a\x01b")),
    ("A control character in a header's value", 200, ResponseHeader(b"X-Control: a\0b\rc")),
    ("A header line without a colon", 200, RequestHeader(b"X-Bare")),
    ("A header line without a colon", 200, ResponseHeader(b"X-Bare")),
    ("A response header with an invalid name", 200, ResponseHeader(b"X-Odd[name]: a")),
    ("A response header with an invalid name", 200, ResponseHeader(b"X Spaced: a")),
    ("A folded response header", 200, ResponseHeader(b"X-Folded: a\r\n b")),
    ("A folded response header", 200, ResponseHeader(b"X-Spaced : a")),
    ("A response header that `Connection` names", 200, ResponseHeader(b"Connection: X-Hop\r\nX-Hop: a")),
    ("`X-Accel-Redirect`", 200, ResponseHeader(b"X-Accel-Buffering: no")),
    ("A reason phrase", 200, StatusLine(b"HTTP/1.1 200 Tr\xe8s bien")),
    ("A response without a status line", 502, StatusLine(b"ICY 200 OK")),
    ("A `Content-Length` that is not one number", 502, ResponseBody(Framing::Plain("Content-Length: 1\r\nContent-Length: 2"))),
    ("A transfer coding other than", 502, ResponseBody(Framing::Chunked("Transfer-Encoding: gzip, chunked", 9))),
    ("A chunk whose lines", 400, RequestBody(Framing::RawChunks("1\na\n0\n\n"))),
    ("Response trailers", 200, ResponseBody(Framing::RawChunks("1\r\na\r\n0\r\nX-Sum: b\r\n\r\n"))),
];
