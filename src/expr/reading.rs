//! The values that different origins would find in one field of a request.
//!
//! A client can repeat an argument, a cookie or a header, or send it under a name that only some servers take for the
//! rule's. Each value that results is a *reading*. `eval::ambiguity` says how a condition is decided over them.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::LazyLock;

use http::header::{COOKIE, HeaderName};

use super::error::{EvalError, Outcome};
use super::field::{MapField, TextField, request_body, require_logged};
use crate::facts::args::{Args, Mentions};
use crate::facts::parameters::{Parameter, Parameters};
use crate::facts::{Facts, headers};
use crate::inspection::fields::names::loose_name;
use crate::util::percent;
use crate::util::text::lossy;

/// One value that an origin may find in a field.
#[derive(Clone)]
pub struct Reading<'a> {
    /// The value, or its start if it is `truncated`.
    pub text: Cow<'a, str>,
    /// What is known of a value that was too long to keep.
    pub truncated: Option<&'a Mentions>,
}

impl<'a> Reading<'a> {
    fn whole(text: impl Into<Cow<'a, str>>) -> Self {
        Self { text: text.into(), truncated: None }
    }

    /// Stands for the values in a part of the body that could not be read.
    fn unknown() -> Self {
        static NOTHING_KNOWN: LazyLock<Mentions> = LazyLock::new(Mentions::default);
        Self { text: "".into(), truncated: Some(&NOTHING_KNOWN) }
    }

    /// PHP, Rails and Express percent-decode a cookie's value, and other servers do not.
    pub fn decoded(&self, field: &TextField) -> Option<Self> {
        let is_encoded = matches!(field, TextField::Cookie(_)) && self.text.contains('%');
        is_encoded.then(|| Self::whole(lossy(&percent::decode_leniently(self.text.as_bytes())).into_owned()))
    }
}

/// The body's arguments and uploads. It is `None` if the body has none, or no rule reads them.
fn body_args<'a>(facts: &Facts<'a>) -> Result<Option<&'a Args>, EvalError> {
    request_body(facts).map(|_| facts.request.fields.findings.args.as_ref())
}

/// The request's cookies or arguments, from each of the places that have some.
fn sources<'a>(
    map: MapField,
    facts: &Facts<'a>,
) -> Result<impl Iterator<Item = &'a Parameters> + Clone + use<'a>, EvalError> {
    let (of_head, of_body) = match map {
        MapField::Cookies => (facts.cookies(), None),
        _ => (facts.query_args(), body_args(facts)?),
    };
    Ok([of_head].into_iter().chain(of_body.into_iter().flat_map(|body| [&body.kept, &body.previews])))
}

/// The cookies or arguments that some server would find under a name.
struct Lookup<'a> {
    parameters: Vec<&'a Parameter>,
    /// Whether one of them has exactly that name.
    is_present: bool,
    /// Whether the body may have more.
    is_incomplete: bool,
}

impl<'a> Lookup<'a> {
    fn new(map: MapField, name: &str, facts: &Facts<'a>) -> Result<Self, EvalError> {
        let loose_name = loose_name(name);
        let parameters: Vec<_> = sources(map, facts)?.flat_map(|source| source.with_loose_name(&loose_name)).collect();
        Ok(Self {
            is_present: parameters.iter().any(|parameter| parameter.name.as_deref() == Some(name)),
            is_incomplete: map == MapField::Args
                && body_args(facts)?.is_some_and(|args| args.lacks_values_of(&loose_name)),
            parameters,
        })
    }

    fn readings(self) -> Vec<Reading<'a>> {
        let of_parameter = |parameter: &&'a Parameter| Reading {
            text: (&parameter.value).into(),
            truncated: parameter.truncated.as_ref(),
        };
        let mut readings: Vec<_> = self.parameters.iter().map(of_parameter).collect();
        readings.extend(self.is_incomplete.then(Reading::unknown));
        // A server that goes by the exact name finds nothing.
        readings.extend((!self.is_present && !readings.is_empty()).then(|| Reading::whole("")));
        readings
    }
}

/// The lines of each header that CGI would merge with `name`. It is empty if `Facts::header` is the only reading.
fn header_lines<'a>(name: &HeaderName, facts: &Facts<'a>) -> Vec<Reading<'a>> {
    // Every server joins the lines of `Cookie`.
    if facts.has_plain_headers() && !headers::is_oddly_spelt(name.as_str()) || name == COOKIE {
        return Vec::new();
    }
    let sent = facts.head.headers;
    let lines = sent.iter().filter(|(spelling, _)| headers::same_cgi_name(spelling.as_ref(), name.as_ref()));
    let mut readings: Vec<_> = lines.map(|(_, value)| Reading::whole(lossy(value.as_bytes()))).collect();
    match (sent.contains_key(name), readings.len()) {
        (_, 0) | (true, 1) => readings.clear(),
        (true, _) => {}
        (false, _) => readings.push(Reading::whole("")),
    }
    readings
}

impl TextField {
    /// Each value of an argument, a cookie or an upload member, and of a header that is repeated or respelt. It is
    /// empty for any other field, and for one that the request lacks.
    pub fn readings<'a>(&self, facts: &Facts<'a>) -> Result<Vec<Reading<'a>>, EvalError> {
        let of_uploads = |texts: fn(&Args) -> &BTreeSet<String>| {
            let Some(args) = body_args(facts)? else { return Ok(Vec::new()) };
            Ok(texts(args).iter().map(Reading::whole).chain(args.lacks_uploads().then(Reading::unknown)).collect())
        };
        require_logged(facts, || self.log_needs())?;
        match self {
            Self::Header(name) => Ok(header_lines(name, facts)),
            Self::Cookie(name) => Lookup::new(MapField::Cookies, name, facts).map(Lookup::readings),
            Self::Arg(name) => Lookup::new(MapField::Args, name, facts).map(Lookup::readings),
            Self::UploadExtension => of_uploads(|args| &args.upload_extensions),
            Self::UploadContentType => of_uploads(|args| &args.upload_content_types),
            _ => Ok(Vec::new()),
        }
    }

    /// The values of an argument, a cookie or an upload member under its exact name, joined.
    pub(super) fn joined<'a>(&self, facts: &Facts<'a>) -> Result<Cow<'a, str>, EvalError> {
        let values: Vec<Cow<'a, str>> = match self.entry() {
            Some((map, name)) => {
                let parameters = Lookup::new(map, name, facts)?.parameters.into_iter();
                parameters
                    .filter(|found| found.name.as_deref() == Some(name))
                    .map(|found| (&found.value).into())
                    .collect()
            }
            None => self.readings(facts)?.into_iter().map(|reading| reading.text).collect(),
        };
        Ok(if values.len() == 1 { values[0].clone() } else { values.join(", ").into() })
    }
}

impl MapField {
    /// What a name in this map shares with each other name that some server takes for it.
    pub fn loose_name(self, name: &str) -> Cow<'_, str> {
        match self {
            Self::Headers => headers::with_hyphens(name),
            Self::ResponseHeaders => name.into(),
            Self::Cookies | Self::Args => loose_name(name),
        }
    }

    /// Fails if the body may have arguments whose names are not known.
    fn require_names(self, facts: &Facts<'_>) -> Result<(), EvalError> {
        require_logged(facts, || self.log_needs())?;
        let lacks_names = self == Self::Args && body_args(facts)?.is_some_and(Args::lacks_names);
        if lacks_names { Err(EvalError::Truncated) } else { Ok(()) }
    }

    pub fn for_each_loose_name(self, facts: &Facts<'_>, mut visit: impl FnMut(&str)) -> Result<(), EvalError> {
        self.require_names(facts)?;
        match self {
            Self::Headers if facts.has_plain_headers() => {
                facts.head.headers.keys().for_each(|name| visit(name.as_str()))
            }
            Self::Cookies | Self::Args => sources(self, facts)?.flat_map(Parameters::loose_names).for_each(visit),
            _ => self.names(facts)?.into_iter().for_each(|name| visit(&self.loose_name(name))),
        }
        Ok(())
    }

    /// The names as the client sent them, sorted so that the same request always gives the same result.
    pub fn names<'a>(self, facts: &Facts<'a>) -> Result<BTreeSet<&'a str>, EvalError> {
        self.require_names(facts)?;
        Ok(match self {
            Self::Headers => facts.head.headers.keys().map(HeaderName::as_str).collect(),
            Self::ResponseHeaders => super::response(facts)?.headers.keys().map(HeaderName::as_str).collect(),
            Self::Cookies | Self::Args => sources(self, facts)?.flat_map(Parameters::names).collect(),
        })
    }

    /// The names that some servers find in the request, and that the client did not send as such.
    pub(super) fn other_spellings(self, facts: &Facts<'_>) -> Result<BTreeSet<String>, EvalError> {
        let mut others = BTreeSet::new();
        if self != Self::Headers || !facts.has_plain_headers() {
            let sent = self.names(facts)?;
            self.for_each_loose_name(facts, |name| others.extend((!sent.contains(name)).then(|| name.to_owned())))?;
        }
        Ok(others)
    }

    pub fn has(self, name: &str, facts: &Facts<'_>) -> Outcome {
        require_logged(facts, || self.key_log_needs(name))?;
        let is_respelt = match self {
            Self::ResponseHeaders => return Ok(super::response(facts)?.headers.contains_key(name)),
            Self::Headers if facts.head.headers.contains_key(name) => return Ok(true),
            Self::Headers => {
                (!facts.has_plain_headers() || headers::is_oddly_spelt(name))
                    && facts.head.headers.keys().any(|sent| headers::same_cgi_name(sent.as_ref(), name.as_bytes()))
            }
            Self::Cookies | Self::Args => match Lookup::new(self, name, facts)? {
                Lookup { is_present: true, .. } => return Ok(true),
                Lookup { is_incomplete: true, .. } => return Err(EvalError::Truncated),
                Lookup { parameters, .. } => !parameters.is_empty(),
            },
        };
        if is_respelt { Err(EvalError::Ambiguous) } else { Ok(false) }
    }
}
