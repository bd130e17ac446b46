//! Translates a custom rule's conditions into one expression. Custom and advanced rules thus share the compiler, and
//! cannot differ in meaning.

mod keys;

use std::net::IpAddr;

use percent_encoding::percent_decode_str;

use super::expression::{Expression, SourceMap};
use crate::document::{Entry, Fields, Node, Problems};
use crate::expr::Pattern;
use crate::schema::{Reader, Schema, list, open};
use crate::util::address;
pub use keys::KEYS;

#[derive(Clone, Copy)]
enum MatchType {
    Contains,
    Exact,
    Regex,
}

const MATCH_TYPES: [(&str, MatchType); 3] =
    [("Exact", MatchType::Exact), ("Contains", MatchType::Contains), ("Regex", MatchType::Regex)];

/// Gives the expression, and whether any condition reads the response.
pub fn reader() -> Reader<(Expression, bool)> {
    let schema = Schema::Reference("condition").one_or_many().in_api(list(Schema::ClosedObject(KEYS.clone()), 1, 5));
    Reader::new(schema, |node, cx| read(node, cx.problems))
}

fn read(list: &Node, problems: &mut Problems) -> Option<(Expression, bool)> {
    let errors = problems.errors();
    let mut text = String::new();
    let mut locations = Vec::new();
    let mut reads_response = false;
    for item in list.one_or_many() {
        let Some(fields) = open(item, &KEYS, problems) else { continue };
        if fields.present().next().is_none() {
            problems.refuse::<()>(&item.location, "this condition is empty");
        }
        for entry in fields.present() {
            let Some(condition) = condition(entry, problems) else { continue };
            text += if text.is_empty() { "" } else { " and " };
            locations.push((text.len(), entry.location.clone()));
            text += &condition;
            reads_response |= entry.key.starts_with("response_");
        }
    }
    if locations.is_empty() {
        return if problems.errors() > errors {
            None
        } else {
            problems.refuse(&list.location, "`conditions` needs at least one condition")
        };
    }
    Some((Expression { text, source_map: SourceMap::Conditions(locations) }, reads_response))
}

fn condition(entry: &Entry, problems: &mut Problems) -> Option<String> {
    let kind = KEYS.iter().find(|kind| kind.name == entry.key)?;
    let Schema::Object(keys) = &kind.schema else { return None };
    let fields = open(&entry.node, keys, problems)?;
    let negated = fields.get("negation").map_or(Some(false), |negation| negation.boolean(problems));
    let expression = ConditionTranslator { fields, problems }.expression(kind.name, keys[0].name)?;
    Some(if negated? { format!("not ({expression})") } else { expression })
}

fn quote(text: &str) -> String {
    let mut quoted = String::from("'");
    for c in text.chars() {
        match c {
            '\\' | '\'' => quoted.extend(['\\', c]),
            '\n' => quoted.push_str("\\n"),
            c => quoted.push(c),
        }
    }
    quoted + "'"
}

fn quote_all(texts: &[&str]) -> String {
    format!("[{}]", texts.iter().map(|text| quote(text)).collect::<Vec<_>>().join(", "))
}

fn any_of(texts: &[&str]) -> String {
    texts.iter().map(|text| regex::escape(text)).collect::<Vec<_>>().join("|")
}

/// Translates the fields of one condition into expression text.
struct ConditionTranslator<'a> {
    fields: Fields<'a>,
    problems: &'a mut Problems,
}

impl<'a> ConditionTranslator<'a> {
    /// `key` is the kind's main key.
    fn expression(&mut self, kind: &str, key: &str) -> Option<String> {
        let headers = if kind.starts_with("response_") { "response.headers" } else { "request.headers" };
        Some(match kind {
            "ip" => format!("request.ip == {}", quote(self.text(key)?)),
            "ip_range" => {
                let (lower, upper) = (self.address("lower_bound"), self.address("upper_bound"));
                format!("request.ip_in_range('{}', '{}')", lower?, upper?)
            }
            "url" => self.url()?,
            "user_agent" => self.comparison("request.headers['User-Agent']", key)?,
            "header" | "response_header" => {
                let name = self.text("header").map(quote);
                let comparison =
                    self.comparison(&format!("{headers}[{}]", name.as_deref().unwrap_or_default()), "value");
                name.and(comparison)?
            }
            "header_exists" | "response_header_exists" => format!("{} in {headers}", quote(self.text(key)?)),
            "http_method" => format!("request.method == {}", quote(&self.text(key)?.to_ascii_uppercase())),
            "file_extension" => {
                let extensions: Vec<_> =
                    self.texts(key)?.iter().map(|extension| extension.trim_start_matches('.')).collect();
                format!("request.path.matches({})", quote(&format!(r"(?i)\.(?:{})$", any_of(&extensions))))
            }
            "content_type" => {
                // A comma outside quotes separates the values of a repeated header.
                let pattern = format!(
                    r#"(?i)^(?:(?:[^"]|"(?:[^"\\]|\\.)*")*,)?\s*(?:{})\s*(?:[;,]|$)"#,
                    any_of(&self.texts(key)?)
                );
                format!("request.headers['Content-Type'].matches({})", quote(&pattern))
            }
            "country" => format!("whois.country in {}", quote_all(&self.texts(key)?)),
            "asn" => format!("whois.asn in {}", quote_all(&self.texts(key)?)),
            "organization" => format!("whois.org == {}", quote(self.text(key)?)),
            "owner_types" if self.fields.get(key).is_none() => "whois.owner_type == 'COMMERCIAL'".into(),
            "owner_types" => format!("whois.owner_type in {}", quote_all(&self.texts(key)?)),
            "tags" | "user_defined_tags" => format!("{kind}.any({})", quote_all(&self.texts(key)?)),
            "session_request_count" => format!("session.request_counter >= {}", self.count(key)?),
            "request_rate" => self.request_rate()?,
            _ => format!("request.{kind} in {}", quote_all(&self.texts(key)?)),
        })
    }

    fn node(&mut self, key: &str) -> Option<&'a Node> {
        self.fields.require(key, self.problems)
    }

    fn text(&mut self, key: &str) -> Option<&'a str> {
        self.node(key)?.text(self.problems)
    }

    fn optional_texts(&mut self, key: &str) -> Option<Vec<&'a str>> {
        self.fields.get(key).map_or(Some(Vec::new()), |list| {
            list.each(self.problems, |item, problems| item.text(problems).map(str::trim))
        })
    }

    fn texts(&mut self, key: &str) -> Option<Vec<&'a str>> {
        let (list, texts) = (self.node(key)?, self.optional_texts(key)?);
        if texts.is_empty() {
            self.problems.refuse(&list.location, format!("`{key}` is empty, so it could never match"))
        } else {
            Some(texts)
        }
    }

    fn count(&mut self, key: &str) -> Option<u32> {
        self.node(key)?.integer(1..=u32::MAX, self.problems)
    }

    fn address(&mut self, key: &str) -> Option<IpAddr> {
        self.node(key)?
            .parse(self.problems, |text| address::parse(text).ok_or(format!("`{text}` is not an IP address")))
    }

    fn match_type(&mut self, choices: &[(&str, MatchType)]) -> Option<MatchType> {
        self.fields.get("match_type").map_or(Some(MatchType::Contains), |node| node.choice(choices, self.problems))
    }

    fn comparison(&mut self, subject: &str, key: &str) -> Option<String> {
        let (match_type, value) = (self.match_type(&MATCH_TYPES[..2]), self.text(key));
        Some(compare(subject, match_type?, value?))
    }

    fn url(&mut self) -> Option<String> {
        let (match_type, node) = (self.match_type(&MATCH_TYPES), self.node("url"));
        let (url, match_type) = (node?.text(self.problems)?, match_type?);
        if !matches!(match_type, MatchType::Regex) {
            // The vendor's rules write a space as `%20`, but `request.path` is decoded.
            return Some(compare("request.path", match_type, &percent_decode_str(url).decode_utf8_lossy()));
        }
        if Pattern::new(url, "").is_ok_and(|pattern| pattern.uses_look_around()) {
            return self
                .problems
                .refuse(&node?.location, "a `url` regex cannot use look-around; use `negation`, or an expression");
        }
        Some(compare("request.path", match_type, url))
    }

    fn request_rate(&mut self) -> Option<String> {
        let (pattern, requests) = (self.text("path_pattern"), self.count("requests"));
        let time = self.node("time").and_then(|time| time.duration(self.problems).and(time.as_text()));
        let (ips, methods) = (self.optional_texts("ips"), self.optional_texts("http_methods"));
        let tag = self.fields.get("user_defined_tag").map_or(Some(""), |tag| tag.text(self.problems));
        Some(format!(
            "request.limit_rate(path={}, requests={}, interval={}, ip_list={}, method_list={}, tag={}, scope='ip')",
            quote(pattern?),
            requests?,
            quote(time?),
            quote_all(&ips?),
            quote_all(&methods?),
            quote(tag?)
        ))
    }
}

fn compare(subject: &str, match_type: MatchType, value: &str) -> String {
    match match_type {
        // As "contains", an empty value would match every request.
        MatchType::Contains if !value.is_empty() => format!("{} in {subject}", quote(value)),
        MatchType::Contains | MatchType::Exact => format!("{subject} == {}", quote(value)),
        MatchType::Regex => format!("{subject}.matches({})", quote(value)),
    }
}
