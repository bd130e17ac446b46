//! Resolves names: macro variables, named lists, and the members of `request` and the other objects.

use std::sync::Arc;
use std::time::Duration;

use cel::Value;
use cel::common::ast::operators;
use strum::VariantNames;

use super::{Binding, Checker, Typed};
use crate::expr::field::{Counter, Flag, MapField, NumberField, TextField};
use crate::expr::members::{self, Function, Kind, MEMBERS, Member, OBJECTS};
use crate::expr::syntax::{Call, Name, Syntax, SyntaxKind};
use crate::expr::tree::{Repeating, Term, Test};
use crate::expr::types::Type;
use crate::expr::{Diagnostic, Phase, Span};
use crate::facts::args::ArgNeeds;
use crate::facts::geo::GeoField;
use crate::facts::pass::Fingerprint;
use crate::util::address::{self, IpRange};
use crate::util::suggest;
use crate::util::time;

const TYPE_NAMES: [&str; 10] = ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];

/// Names from other firewalls' languages, each with its equivalent in ours.
const FOREIGN_NAMES: [(&str, &str); 7] = [
    ("user_agent", "request.headers['User-Agent']"),
    ("referer", "request.headers['Referer']"),
    ("content_type", "request.headers['Content-Type']"),
    ("remote_addr", "request.ip"),
    ("query", "request.query_params"),
    ("None", "''"),
    ("NULL", "''"),
];

impl<'a> Checker<'a> {
    fn binding(&self, name: &str) -> Option<(usize, Binding<'a>)> {
        let depth = self.bindings.iter().rposition(|(bound, _)| *bound == name)?;
        Some((depth, self.bindings[depth].1.clone()))
    }

    /// The object that `syntax` names, unless a macro's variable hides it.
    pub(super) fn object(&self, syntax: &Syntax) -> Option<&'static str> {
        let SyntaxKind::Name(name) = &syntax.kind else { return None };
        OBJECTS.into_iter().find(|object| object == name && self.binding(name).is_none())
    }

    pub(super) fn name(&mut self, name: &str, span: &Span) -> Option<Typed> {
        match self.binding(name) {
            Some((_, Binding::Value(typed))) => return Some(typed),
            Some((_, Binding::Decoded(typed))) => {
                self.decoded_reads += 1;
                return Some(typed);
            }
            Some((depth, Binding::Written(item))) => {
                // The item was written outside the macro, where its variable does not exist.
                let hidden = self.bindings.split_off(depth);
                let typed = self.expression(item);
                self.bindings.extend(hidden);
                return typed;
            }
            None => {}
        }
        if TYPE_NAMES.contains(&name) {
            return Some(Typed::new(Term::Constant(name.into()), Type::Meta));
        }
        if OBJECTS.contains(&name) {
            let example = members::of(name).next().map_or("NAME", |member| member.name);
            let error = Diagnostic::error(span, format!("`{name}` cannot be used on its own"));
            return self.fail(error.help(format!("use one of its members, as in `{name}.{example}`")));
        }
        let known = OBJECTS.into_iter().chain(["true", "false"]).chain(self.bindings.iter().map(|bound| bound.0));
        let help = match suggest_qualified_name(name).or(suggest::nearest(name, known).map(str::to_owned)) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("if this is a string, put it in quotes: '{name}'"),
        };
        self.fail(Diagnostic::error(span, format!("unknown name `{name}`")).help(help))
    }

    /// Finds a member, and checks that this rule may read it.
    fn member(&mut self, object: &str, name: &Name, whole: &Span) -> Option<&'static Member> {
        let Some(member) = members::of(object).find(|member| member.name == name.text) else {
            let help = match suggest_qualified_name(&name.text) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => suggest::advice(&name.text, members::of(object).map(|member| member.name)),
            };
            return self
                .fail(Diagnostic::error(&name.span, format!("`{object}` has no member `{}`", name.text)).help(help));
        };
        let reads_response_body =
            matches!(member.kind, Kind::Text(TextField::ResponseBody) | Kind::Flag(Flag::ResponseBodyTruncated));
        let earliest = match object {
            _ if reads_response_body => Phase::BodyFilter,
            "response" => Phase::HeaderFilter,
            _ => Phase::Access,
        };
        if self.phase < earliest {
            let message = format!("`{object}.{}` is not available in the {} phase", name.text, self.phase.name());
            return self
                .fail(Diagnostic::error(whole, message).help(format!("give the rule `phase: {}`", earliest.name())));
        }
        self.needs.response_body |= reads_response_body;
        match &member.kind {
            Kind::Text(TextField::Org) => self.prepare_geo(GeoField::Org),
            Kind::Text(TextField::OwnerType) => self.prepare_geo(GeoField::OwnerType),
            Kind::Number(NumberField::Asn) => self.prepare_geo(GeoField::Asn),
            _ => {}
        }
        Some(member)
    }

    /// Loads the data for a field. Which data that is depends on the scope, so another scope must compile it again.
    pub(super) fn prepare_geo(&mut self, field: GeoField) {
        self.needs.scope = true;
        self.scope.geo.prepare(field);
    }

    fn read(&mut self, member: &Member, whole: &Span) -> Option<Typed> {
        use TextField::{Body, OriginIp, Path, Query, UploadContentType, UploadExtension, Uri, Url};
        let kind = &member.kind;
        self.needs.request_body |= matches!(
            kind,
            Kind::Text(Body | UploadExtension | UploadContentType)
                | Kind::Flag(Flag::BodyTruncated)
                | Kind::Map(MapField::Args)
        );
        match kind {
            Kind::Text(UploadExtension | UploadContentType) => _ = self.arg_needs(),
            Kind::Map(MapField::Args) => self.arg_needs().add(&ArgNeeds::everything()),
            _ => {}
        }
        self.decoded_reads += usize::from(matches!(
            kind,
            Kind::Text(Path | Uri | Url | Query) | Kind::Map(MapField::Args | MapField::Cookies)
        ));
        self.needs.pass |= matches!(kind, Kind::Text(TextField::Fingerprint(_) | TextField::ProfilingStatus));
        self.needs.known_bot |= matches!(kind, Kind::Flag(Flag::IsKnownBot));
        self.needs.origin_ip |= matches!(kind, Kind::Text(OriginIp));
        self.needs.session_counter |=
            matches!(kind, Kind::Number(NumberField::Counter(Counter::SessionRequests | Counter::SessionIdle)));
        self.needs.session_id |= matches!(kind, Kind::Text(TextField::SessionId));
        self.needs.challenge_counts |= matches!(kind, Kind::Number(NumberField::Counter(Counter::Challenges(_))));
        let name = format!("{}.{}", member.object, member.name);
        match kind {
            Kind::Text(field) => Some(self.text_field(field.clone())),
            Kind::Number(field @ NumberField::ClientVersion) => Some(Typed::new(Term::Number(*field), Type::Double)),
            Kind::Number(field) => Some(Typed::new(Term::Number(*field), Type::Int)),
            Kind::Flag(flag) => Some(Test::Flag(*flag).into()),
            Kind::Map(map) => Some(Typed::new(Term::Map(*map), Type::Map(Type::Text.into(), Type::Text.into()))),
            Kind::Function(_) => self.fail(
                Diagnostic::error(whole, format!("`{name}` is a function"))
                    .help(format!("call it: `{}`", member.usage())),
            ),
        }
    }

    fn text_field(&mut self, field: TextField) -> Typed {
        if field.repeats() {
            self.repeating.push(Repeating::Named(field.clone()));
        }
        Typed { fold: field.fold(), term: Term::Text(field), ty: Type::Text }
    }

    pub(super) fn select(&mut self, operand: &'a Syntax, field: &Name, whole: &Syntax) -> Option<Typed> {
        let Name { text: name, span } = field;
        match self.object(operand) {
            Some("lists") => return self.named_list(name, span),
            Some(object) => {
                return self.member(object, field, &whole.span).and_then(|member| self.read(member, &whole.span));
            }
            None => {}
        }
        let container = self.container(operand)?;
        if is_fingerprint(&container) {
            return self.fingerprint(name, span);
        }
        if !matches!(container.ty, Type::Map(..) | Type::Dyn) {
            let message = format!("`{}` is {}, which has no member `{name}`", self.quote(operand), container.ty);
            let help = match name.as_str() {
                "length" => "write `size(x)`",
                _ => "a function call needs parentheses, as in `x.size()`",
            };
            return self.fail(Diagnostic::error(span, message).help(help));
        }
        if matches!(container.term, Term::Map(MapField::Headers | MapField::ResponseHeaders)) && name.contains('_') {
            let help = format!("write `{}['{}']`", self.quote(operand), name.replace('_', "-"));
            self.warn(span, format!("this reads a header named `{name}`, with the underscore"), help);
        }
        self.lookup(container, Typed::constant(name.as_str().into()), span)
    }

    fn named_list(&mut self, name: &str, span: &Span) -> Option<Typed> {
        let lists = self.scope.lists;
        self.needs.scope = true;
        let Some(list) = lists.get(name) else {
            let meant = suggest::nearest(name, lists.keys().map(String::as_str));
            let help = meant.map_or("define it under `lists:`".into(), |meant| format!("did you mean `{meant}`?"));
            return self.fail(Diagnostic::error(span, format!("there is no list `{name}`")).help(help));
        };
        Some(Typed::new(Term::NamedList(list.clone()), Type::list(Type::Text)))
    }

    pub(super) fn index(&mut self, container: &'a Syntax, key: &'a Syntax) -> Option<Typed> {
        if self.object(container) == Some("lists") {
            let name = self.constant_text(key, "the list's name")?;
            return self.named_list(&name, &key.span);
        }
        let (checked, checked_key) = self.container(container).zip(self.expression(key))?;
        if is_fingerprint(&checked) {
            let part = self.constant_text(key, "the part of the fingerprint")?;
            return self.fingerprint(&part, &key.span);
        }
        let wanted = match &checked.ty {
            Type::Map(keys, _) => keys,
            Type::List(_) => &Type::Int,
            Type::Dyn => &Type::Dyn,
            other => {
                let message = format!("`{}` is {other}, which cannot be indexed", self.quote(container));
                let error = Diagnostic::error(&container.span, message);
                return self.fail(match checked.term {
                    Term::Text(TextField::Query) => error.help("for one parameter, write `request.args['name']`"),
                    _ => error,
                });
            }
        };
        if !checked_key.ty.compares_with(wanted) {
            return self.type_error(key, &checked_key.ty, wanted);
        }
        self.lookup(checked, checked_key, &key.span)
    }

    fn fingerprint(&mut self, name: &str, span: &Span) -> Option<Typed> {
        let Ok(part) = name.parse() else {
            let advice = suggest::advice(name, Fingerprint::VARIANTS.iter().copied());
            return self.fail(Diagnostic::error(span, format!("a fingerprint has no part `{name}`")).help(advice));
        };
        Some(self.text_field(TextField::Fingerprint(part)))
    }

    pub(super) fn entry(&mut self, map: MapField, key: &str, span: &Span) -> Option<TextField> {
        if map == MapField::Args {
            self.arg_needs().names.insert(map.loose_name(key).into_owned());
        }
        map.entry(key).or_else(|| self.fail(Diagnostic::error(span, format!("`{key}` is not a valid header name"))))
    }

    fn lookup(&mut self, container: Typed, key: Typed, span: &Span) -> Option<Typed> {
        match (&container.term, key.term.as_text()) {
            (Term::Map(map), Some(name)) => self.entry(*map, name, span).map(|field| self.text_field(field)),
            (Term::Map(map), None) => {
                if *map == MapField::Args {
                    self.arg_needs().add(&ArgNeeds::everything());
                }
                if matches!(map, MapField::Args | MapField::Cookies) {
                    self.repeating.push(Repeating::Computed(*map, key.term.clone()));
                }
                Some(Typed::new(Term::Lookup(*map, key.term.into()), Type::Text))
            }
            _ => {
                let ty = match &container.ty {
                    Type::List(item) | Type::Map(_, item) => (**item).clone(),
                    _ => Type::Dyn,
                };
                let name = Name { text: operators::INDEX.into(), span: span.clone() };
                let fold = container.fold;
                Some(Typed { term: self.operation(&name, false, vec![container, key]), ty, fold })
            }
        }
    }

    pub(super) fn member_call(&mut self, object: &'static str, call: &'a Call, whole: &Syntax) -> Option<Typed> {
        let member = self.member(object, &call.name, &whole.span)?;
        let function = match member.kind {
            Kind::Function(function) => function,
            Kind::Flag(_) if call.arguments.is_empty() => return self.read(member, &whole.span),
            _ => {
                let error = Diagnostic::error(&whole.span, format!("`{object}.{}` takes no arguments", member.name));
                let help = if matches!(member.kind, Kind::Map(_)) {
                    "use square brackets: `['name']`"
                } else {
                    "leave out the parentheses"
                };
                return self.fail(error.help(help));
            }
        };
        let usage = member.usage();
        Some(match function {
            Function::RateLimit => self.limiter(call, whole, &usage)?.into(),
            Function::IpInRange => {
                let bounds = self.bind_required(call, members::RANGE_PARAMETERS, &usage)?;
                let bounds = self.check_all(bounds, |this, bound| {
                    let text = this.constant_text(bound, "the IP address")?;
                    this.or_report(&bound.span, address::parse(&text).ok_or(format!("`{text}` is not an IP address")))
                })?;
                let range = self.or_report(&whole.span, IpRange::new(bounds[0], bounds[1]))?;
                Test::Address(Term::Text(TextField::Ip), Arc::new([range].into_iter().collect())).into()
            }
            Function::SessionRate => {
                let [window] = self.bind_required(call, members::RATE_PARAMETERS, &usage)?;
                let window = self.interval(window)?;
                self.needs.rates.push(window);
                Typed::new(Term::Number(NumberField::Counter(Counter::Rate(window))), Type::Int)
            }
            Function::TagExists | Function::AnyTag | Function::AllTags => {
                let [tags] = self.bind_required(call, [member.parameters()[0]], &usage)?;
                self.tags(tags, object, matches!(function, Function::AllTags))?.into()
            }
        })
    }

    /// Checks a duration that must not be zero. It is a number of seconds, or text such as `'5m'`.
    pub(super) fn interval(&mut self, syntax: &'a Syntax) -> Option<Duration> {
        let text = match self.constant(syntax, "the interval")? {
            Value::String(text) => text.to_string(),
            Value::Int(seconds) => seconds.to_string(),
            Value::Duration(duration) => format!("{}ms", duration.num_milliseconds()),
            other => {
                return self.type_error(
                    syntax,
                    &Type::of(&other),
                    "a whole number of seconds or a string such as '5m'",
                );
            }
        };
        let positive = |interval: Duration| {
            if interval.is_zero() { Err("the interval cannot be zero".into()) } else { Ok(interval) }
        };
        self.or_report(&syntax.span, time::parse_duration(&text).and_then(positive))
    }
}

/// Whether this is `client_data.fingerprint`. Alone it means the hash, but it can also be indexed like a map.
pub(super) fn is_fingerprint(typed: &Typed) -> bool {
    matches!(typed.term, Term::Text(TextField::Fingerprint(Fingerprint::Hash)))
}

/// Suggests a replacement for a name that belongs to another object, or to another firewall's language.
fn suggest_qualified_name(name: &str) -> Option<String> {
    let foreign = FOREIGN_NAMES.iter().find(|(foreign, _)| *foreign == name).map(|(_, ours)| (*ours).to_owned());
    foreign
        .or_else(|| MEMBERS.iter().find(|member| member.name == name).map(|member| format!("{}.{name}", member.object)))
}
