//! The one table of what an expression can name. The checker reads it, and a
//! test holds the manual to it.

use super::field::{Flag, MapField, NumberField, TextField};
use crate::facts::pass::Fingerprint;

pub const OBJECTS: [&str; 9] =
    ["request", "response", "whois", "user_agent", "session", "client_data", "tags", "user_defined_tags", "lists"];

pub struct Member {
    pub object: &'static str,
    pub name: &'static str,
    pub(super) kind: Kind,
}

pub(super) enum Kind {
    Text(TextField),
    Number(NumberField),
    Flag(Flag),
    Map(MapField),
    Function(Function),
    /// Refused at load. Holds the name of the missing feature.
    Unsupported(&'static str),
}

#[derive(Clone, Copy)]
pub(super) enum Function {
    IpInRange,
    RateLimit,
    SessionRate,
    TagExists,
    AnyTag,
    AllTags,
}

impl Function {
    pub fn usage(self) -> &'static str {
        match self {
            Self::IpInRange => "('192.0.2.0', '192.0.2.255')",
            Self::RateLimit => "(url='^/login', interval=60, requests=10, scope='ip')",
            Self::SessionRate => "('1m')",
            Self::TagExists => "('tag')",
            Self::AnyTag | Self::AllTags => "(['tag', 'other'])",
        }
    }
}

const fn member(object: &'static str, name: &'static str, kind: Kind) -> Member {
    Member { object, name, kind }
}

pub static MEMBERS: [Member; 57] = [
    member("request", "ip", Kind::Text(TextField::Ip)),
    member("request", "origin_ip", Kind::Text(TextField::OriginIp)),
    member("request", "method", Kind::Text(TextField::Method)),
    member("request", "scheme", Kind::Text(TextField::Scheme)),
    member("request", "host", Kind::Text(TextField::Host)),
    member("request", "path", Kind::Text(TextField::Path)),
    member("request", "uri", Kind::Text(TextField::Uri)),
    member("request", "raw_uri", Kind::Text(TextField::RawUri)),
    member("request", "url", Kind::Text(TextField::Url)),
    member("request", "query_params", Kind::Text(TextField::Query)),
    member("request", "http_version", Kind::Text(TextField::HttpVersion)),
    member("request", "headers", Kind::Map(MapField::Headers)),
    member("request", "cookies", Kind::Map(MapField::Cookies)),
    member("request", "args", Kind::Map(MapField::Args)),
    member("request", "body", Kind::Text(TextField::Body)),
    member("request", "body_truncated", Kind::Flag(Flag::BodyTruncated)),
    member("request", "upload_file_extension", Kind::Text(TextField::UploadExtension)),
    member("request", "upload_file_content_type", Kind::Text(TextField::UploadContentType)),
    member("request", "ja3", Kind::Unsupported("TLS fingerprints")),
    member("request", "ja4", Kind::Unsupported("TLS fingerprints")),
    member("request", "is_ajax", Kind::Flag(Flag::IsAjax)),
    member("request", "is_api", Kind::Flag(Flag::IsApi)),
    member("request", "is_static", Kind::Flag(Flag::IsStatic)),
    member("request", "ip_in_range", Kind::Function(Function::IpInRange)),
    member("request", "rate_limit", Kind::Function(Function::RateLimit)),
    member("request", "limit_rate", Kind::Function(Function::RateLimit)),
    member("response", "status", Kind::Number(NumberField::Status)),
    member("response", "headers", Kind::Map(MapField::ResponseHeaders)),
    member("response", "body", Kind::Text(TextField::ResponseBody)),
    member("response", "body_truncated", Kind::Flag(Flag::ResponseBodyTruncated)),
    member("whois", "country", Kind::Text(TextField::Country)),
    member("whois", "org", Kind::Text(TextField::Org)),
    member("whois", "owner_type", Kind::Text(TextField::OwnerType)),
    member("whois", "asn", Kind::Number(NumberField::Asn)),
    member("user_agent", "client", Kind::Text(TextField::Client)),
    member("user_agent", "client_type", Kind::Text(TextField::ClientType)),
    member("user_agent", "client_version", Kind::Text(TextField::ClientVersion)),
    member("user_agent", "client_version_float", Kind::Number(NumberField::ClientVersion)),
    member("user_agent", "os", Kind::Text(TextField::Os)),
    member("user_agent", "cpu", Kind::Text(TextField::Cpu)),
    member("user_agent", "device", Kind::Text(TextField::Device)),
    member("user_agent", "device_type", Kind::Text(TextField::DeviceType)),
    member("user_agent", "engine", Kind::Text(TextField::Engine)),
    member("user_agent", "is_mobile", Kind::Flag(Flag::IsMobile)),
    member("user_agent", "is_bot", Kind::Flag(Flag::IsBot)),
    member("user_agent", "is_known_bot", Kind::Unsupported("verified crawlers")),
    member("session", "rate", Kind::Function(Function::SessionRate)),
    member("session", "request_counter", Kind::Number(NumberField::SessionRequests)),
    member("session", "session_request_counter", Kind::Number(NumberField::SessionRequests)),
    member("session", "profiling_status", Kind::Text(TextField::ProfilingStatus)),
    member("client_data", "fingerprint", Kind::Text(TextField::Fingerprint(Fingerprint::Hash))),
    member("tags", "exists", Kind::Function(Function::TagExists)),
    member("tags", "any", Kind::Function(Function::AnyTag)),
    member("tags", "all", Kind::Function(Function::AllTags)),
    member("user_defined_tags", "exists", Kind::Function(Function::TagExists)),
    member("user_defined_tags", "any", Kind::Function(Function::AnyTag)),
    member("user_defined_tags", "all", Kind::Function(Function::AllTags)),
];

pub fn of(object: &str) -> impl Iterator<Item = &'static Member> + Clone {
    MEMBERS.iter().filter(move |member| member.object == object)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_describes_every_member() {
        let manual = include_str!("../../docs/expressions.md");
        for member in MEMBERS.iter().filter(|member| !matches!(member.kind, Kind::Unsupported(_))) {
            assert!(
                manual.contains(&format!("`{}.{}", member.object, member.name)),
                "{}.{}",
                member.object,
                member.name
            );
        }
    }
}
