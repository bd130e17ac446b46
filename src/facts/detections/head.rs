//! Takes a request's head apart into the values that an application might use, each decoded and with its field's name.

use http::header::COOKIE;

use crate::facts::{Facts, headers};
use crate::inspection::fields::{Field, FieldKind, Form, Parser, Searched, Value, Visitor, visit_pair};
use crate::util::percent;

/// The headers that applications log or act on, besides every `X-` header.
const COMMON_HEADERS: [&str; 8] =
    ["user-agent", "referer", "origin", "content-type", "forwarded", "from", "client-ip", "true-client-ip"];

pub fn visit(facts: &Facts<'_>, visitor: &mut dyn Visitor) {
    let target = &facts.request.target;
    let path = Field { kind: FieldKind::Path, name: b"" };
    visitor.value(Value::new(path, target.path().as_bytes()));
    // A route hands the application one segment at a time.
    target.path().split('/').for_each(|segment| visitor.value(Value::new(path, segment.as_bytes())));

    Form::new(FieldKind::Query, Searched::All, false, usize::MAX).read(target.raw_query().as_bytes(), true, visitor);
    let has_plain_headers = facts.has_plain_headers();
    for (name, value) in facts.head.headers.iter().filter(|(name, _)| *name != COOKIE) {
        let spelling = if has_plain_headers { name.as_str().into() } else { headers::with_hyphens(name.as_str()) };
        let is_common = COMMON_HEADERS.contains(&&*spelling) || spelling.starts_with("x-");
        let kind = if is_common { FieldKind::Header } else { FieldKind::RareHeader };
        visitor.value(Value::new(Field { kind, name: name.as_ref() }, value.as_bytes()));
    }
    for (name, value) in headers::cookies(&facts.header(&COOKIE)) {
        let field = Field { kind: FieldKind::Cookie, name: name.as_bytes() };
        visit_pair(field, &percent::decode_form(value.as_bytes()), false, visitor);
    }
}
