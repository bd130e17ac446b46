//! The table of every member that an expression can name, such as `request.path`. The checker and the API's descriptor
//! read it, and a test checks that the manual lists all of it.

use super::field::{Counter, Flag, MapField, NumberField, TextField};
use crate::facts::pass::Fingerprint;
use crate::state::ChallengeEvent;

pub const OBJECTS: [&str; 9] =
    ["request", "response", "whois", "user_agent", "session", "client_data", "tags", "user_defined_tags", "lists"];

/// A field or a function of one of the language's objects, such as `path` of `request`.
pub struct Member {
    pub object: &'static str,
    pub name: &'static str,
    pub(super) kind: Kind,
    pub description: &'static str,
}

/// The field that a member reads, or the function that it calls.
pub(super) enum Kind {
    Text(TextField),
    Number(NumberField),
    Flag(Flag),
    Map(MapField),
    Function(Function),
}

/// A member that takes arguments.
#[derive(Clone, Copy)]
pub(super) enum Function {
    IpInRange,
    RateLimit,
    SessionRate,
    TagExists,
    AnyTag,
    AllTags,
}

/// A function's parameter: its accepted names, with the preferred one first, and its type.
pub type Parameter = (&'static [&'static str], &'static str);

pub(super) const RANGE_PARAMETERS: [Parameter; 2] = [(&["from_ip", "from"], "IP"), (&["to_ip", "to"], "IP")];
pub(super) const RATE_PARAMETERS: [Parameter; 1] = [(&["window"], "String")];
pub(super) const LIMITER_PARAMETERS: [Parameter; 12] = [
    (&["ip_list", "ip", "ips"], "List"),
    (&["url"], "String"),
    (&["interval", "time"], "Integer"),
    (&["requests"], "Integer"),
    (&["method_list", "method"], "List"),
    (&["status_list", "status_code"], "List"),
    (&["content_type"], "String"),
    (&["scope"], "Choice"),
    (&["tag"], "String"),
    (&["key"], "String"),
    (&["path"], "String"),
    (&["distinct"], "String"),
];

impl Member {
    /// The member's type, as the vendor's API names it.
    pub fn type_name(&self) -> &'static str {
        match self.kind {
            Kind::Function(_) | Kind::Flag(Flag::IsAjax | Flag::IsApi | Flag::IsApiPath | Flag::IsStatic) => "Function",
            Kind::Map(_) | Kind::Text(TextField::Fingerprint(_)) => "Dict",
            _ => "Var",
        }
    }

    /// An example of the member's use, which compiles.
    pub fn usage(&self) -> String {
        let tail = match (&self.kind, self.type_name()) {
            (Kind::Function(Function::IpInRange), _) => "('192.0.2.0', '192.0.2.255')",
            (Kind::Function(Function::RateLimit), _) => "(url='^/login', interval=60, requests=10, scope='ip')",
            (Kind::Function(Function::SessionRate), _) => "('1m')",
            (Kind::Function(Function::TagExists), _) => "('tag')",
            (Kind::Function(Function::AnyTag | Function::AllTags), _) => "(['tag', 'other'])",
            (Kind::Map(_), _) => "['name']",
            (_, "Function") => "()",
            _ => "",
        };
        format!("{}.{}{tail}", self.object, self.name)
    }

    pub fn parameters(&self) -> &'static [Parameter] {
        match self.kind {
            Kind::Function(Function::IpInRange) => &RANGE_PARAMETERS,
            Kind::Function(Function::RateLimit) => &LIMITER_PARAMETERS,
            Kind::Function(Function::SessionRate) => &RATE_PARAMETERS,
            Kind::Function(Function::TagExists) => &[(&["tag"], "String")],
            Kind::Function(Function::AnyTag | Function::AllTags) => &[(&["tag_list"], "List")],
            _ => &[],
        }
    }
}

const fn member(object: &'static str, name: &'static str, kind: Kind, description: &'static str) -> Member {
    Member { object, name, kind, description }
}

const fn counter(counter: Counter) -> Kind {
    Kind::Number(NumberField::Counter(counter))
}

#[rustfmt::skip]
pub static MEMBERS: [Member; 63] = [
    member("request", "ip", Kind::Text(TextField::Ip), "The client's IP address"),
    member("request", "origin_ip", Kind::Text(TextField::OriginIp), "The IP address of the origin server chosen for the request"),
    member("request", "method", Kind::Text(TextField::Method), "The method, in upper case"),
    member("request", "scheme", Kind::Text(TextField::Scheme), "http or https"),
    member("request", "host", Kind::Text(TextField::Host), "The host, in lower case and without the port"),
    member("request", "path", Kind::Text(TextField::Path), "The decoded and normalised path"),
    member("request", "uri", Kind::Text(TextField::Uri), "The decoded path and query"),
    member("request", "raw_uri", Kind::Text(TextField::RawUri), "The path and query as they were sent"),
    member("request", "url", Kind::Text(TextField::Url), "The scheme, the host and the decoded path and query"),
    member("request", "query_params", Kind::Text(TextField::Query), "The decoded query string"),
    member("request", "http_version", Kind::Text(TextField::HttpVersion), "1.0, 1.1 or 2.0"),
    member("request", "headers", Kind::Map(MapField::Headers), "Headers, by name (case-insensitive)"),
    member("request", "cookies", Kind::Map(MapField::Cookies), "Cookies, by name"),
    member("request", "args", Kind::Map(MapField::Args), "Query parameters and form fields, by name"),
    member("request", "body", Kind::Text(TextField::Body), "The request body, up to the inspection limit"),
    member("request", "body_truncated", Kind::Flag(Flag::BodyTruncated), "Whether the request body is longer than the part that rules see"),
    member("request", "upload_file_extension", Kind::Text(TextField::UploadExtension), "The extension of an uploaded file"),
    member("request", "upload_file_content_type", Kind::Text(TextField::UploadContentType), "The media type of an uploaded file"),
    member("request", "ja3", Kind::Text(TextField::Ja3), "The JA3 fingerprint of the TLS handshake"),
    member("request", "ja4", Kind::Text(TextField::Ja4), "The JA4 fingerprint of the TLS handshake"),
    member("request", "is_ajax", Kind::Flag(Flag::IsAjax), "Whether a page's script made the request"),
    member("request", "is_api", Kind::Flag(Flag::IsApi), "Whether the request looks like an API call"),
    member("request", "is_api_path", Kind::Flag(Flag::IsApiPath), "Whether the domain's api setting covers the path"),
    member("request", "is_static", Kind::Flag(Flag::IsStatic), "Whether the request is for a static file"),
    member("request", "ip_in_range", Kind::Function(Function::IpInRange), "Whether the client's IP address is in a range"),
    member("request", "rate_limit", Kind::Function(Function::RateLimit), "Whether the request is over a rate limit"),
    member("request", "limit_rate", Kind::Function(Function::RateLimit), "The same as rate_limit"),
    member("response", "status", Kind::Number(NumberField::Status), "The origin's status code"),
    member("response", "headers", Kind::Map(MapField::ResponseHeaders), "The origin's headers, by name (case-insensitive)"),
    member("response", "body", Kind::Text(TextField::ResponseBody), "The response body, up to the inspection limit"),
    member("response", "body_truncated", Kind::Flag(Flag::ResponseBodyTruncated), "Whether the response body is longer than the part that rules see"),
    member("whois", "country", Kind::Text(TextField::Country), "The client's two-letter country code"),
    member("whois", "org", Kind::Text(TextField::Org), "The organisation that owns the client's network"),
    member("whois", "owner_type", Kind::Text(TextField::OwnerType), "The type of organisation that owns the client's network"),
    member("whois", "asn", Kind::Number(NumberField::Asn), "The client's autonomous system number (ASN)"),
    member("user_agent", "client", Kind::Text(TextField::Client), "The client software, such as chrome or curl"),
    member("user_agent", "client_type", Kind::Text(TextField::ClientType), "The type of client, such as major browser or crawler"),
    member("user_agent", "client_version", Kind::Text(TextField::ClientVersion), "The client's version"),
    member("user_agent", "client_version_float", Kind::Number(NumberField::ClientVersion), "The client's major and minor version, as a number"),
    member("user_agent", "os", Kind::Text(TextField::Os), "The operating system and its version"),
    member("user_agent", "cpu", Kind::Text(TextField::Cpu), "The processor family"),
    member("user_agent", "device", Kind::Text(TextField::Device), "The device, such as iphone"),
    member("user_agent", "device_type", Kind::Text(TextField::DeviceType), "desktop, mobile, console or na"),
    member("user_agent", "engine", Kind::Text(TextField::Engine), "The browser engine"),
    member("user_agent", "is_mobile", Kind::Flag(Flag::IsMobile), "Whether the device is a phone or a tablet"),
    member("user_agent", "is_bot", Kind::Flag(Flag::IsBot), "Whether the client is a bot"),
    member("user_agent", "is_known_bot", Kind::Flag(Flag::IsKnownBot), "Whether the client is a crawler whose IP address is verified"),
    member("session", "rate", Kind::Function(Function::SessionRate), "The number of requests from the client's IP address in a time window"),
    member("session", "request_counter", counter(Counter::SessionRequests), "The number of non-static requests in the session"),
    member("session", "session_request_counter", counter(Counter::SessionRequests), "The same as request_counter"),
    member("session", "id", Kind::Text(TextField::SessionId), "The id in the session cookie, or an empty string"),
    member("session", "idle_ms", counter(Counter::SessionIdle), "The milliseconds since the session's previous non-static request"),
    member("session", "challenges_shown", counter(Counter::Challenges(ChallengeEvent::Shown)), "The number of challenges shown to the IP address in the last ten minutes"),
    member("session", "challenges_solved", counter(Counter::Challenges(ChallengeEvent::Solved)), "The number of challenges that the IP address solved in the last ten minutes"),
    member("session", "challenges_failed", counter(Counter::Challenges(ChallengeEvent::Failed)), "The number of wrong captcha answers from the IP address in the last ten minutes"),
    member("session", "profiling_status", Kind::Text(TextField::ProfilingStatus), "Whether a challenge has collected the browser's fingerprint"),
    member("client_data", "fingerprint", Kind::Text(TextField::Fingerprint(Fingerprint::Hash)), "The client's fingerprint: hash, js, header or flash"),
    member("tags", "exists", Kind::Function(Function::TagExists), "Whether the request has the tag"),
    member("tags", "any", Kind::Function(Function::AnyTag), "Whether the request has any of the tags"),
    member("tags", "all", Kind::Function(Function::AllTags), "Whether the request has all of the tags"),
    member("user_defined_tags", "exists", Kind::Function(Function::TagExists), "Whether a rule has set the tag"),
    member("user_defined_tags", "any", Kind::Function(Function::AnyTag), "Whether rules have set any of the tags"),
    member("user_defined_tags", "all", Kind::Function(Function::AllTags), "Whether rules have set all of the tags"),
];

pub fn of(object: &str) -> impl Iterator<Item = &'static Member> + Clone {
    MEMBERS.iter().filter(move |member| member.object == object)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// The names in the first column of the manual's table of members, without their arguments or keys.
    fn documented_names(manual: &str) -> BTreeSet<String> {
        let section = manual.lines().skip_while(|line| *line != "## Members").skip(1);
        let rows = section.take_while(|line| !line.starts_with('#')).filter_map(|line| line.strip_prefix('|'));
        let code_spans = rows.flat_map(|row| row.split('|').next().unwrap().split('`').skip(1).step_by(2));
        code_spans.map(|code| code.split(['(', '[']).next().unwrap().to_owned()).collect()
    }

    #[test]
    fn the_manual_describes_every_member() {
        let manual =
            std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/expressions.md")).unwrap();
        let documented = documented_names(&manual);
        let names = MEMBERS.iter().map(|member| format!("{}.{}", member.object, member.name));
        let defined: BTreeSet<_> = names.chain(["lists.NAME".to_owned()]).collect();

        let missing: Vec<_> = defined.difference(&documented).collect();
        assert!(missing.is_empty(), "the table in docs/reference/expressions.md lacks {missing:?}");
        let unknown: Vec<_> = documented.difference(&defined).collect();
        assert!(
            unknown.is_empty(),
            "the table in docs/reference/expressions.md lists {unknown:?}, which are not members"
        );
    }
}
