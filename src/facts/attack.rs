//! Looks for injection in the values that a request carries.

mod fields;
mod json;
mod patterns;
mod shell;
mod tokens;
mod xml;

use std::borrow::Cow;
use std::cell::RefCell;

use foldhash::HashSet;
use percent_encoding::percent_decode_str;

use super::Facts;
use super::predefined::{PREDEFINED_TAGS, PredefinedTag};
use fields::{Field, Place};

/// An application may decode a value again, so it is also looked at decoded up to this many more times.
const MAX_DECODINGS: usize = 2;
/// By each thread.
const REMEMBERED_AGENTS: usize = 2048;
const MAX_CACHED_LENGTH: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attack {
    Sql,
    Xss,
    LocalFile,
    RemoteFile,
    Shell,
    Template,
    XmlEntity,
    Shellshock,
}

/// Fields in which some attacks are not looked for. In both patterns `*` is anything.
#[derive(Debug)]
pub struct Exemption {
    pub path: String,
    pub fields: Vec<String>,
    pub attacks: Vec<Attack>,
}

/// The field in which an injection tag was found.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Detection {
    pub tag: &'static str,
    pub field: String,
}

/// What a field's name can start with.
pub const FIELD_KINDS: [&str; 8] = ["path", "query", "cookie", "header", "form", "json", "xml", "body"];

/// Which kinds of character a value has. Most values have none that any attack needs.
#[derive(Clone, Copy)]
struct Marks(u8);

impl Marks {
    /// Anything that can end a word.
    const BREAK: u8 = 1;
    const ANGLE: u8 = 2;
    const SLASH: u8 = 4;
    const SEPARATOR: u8 = 8;
    const BRACKET: u8 = 16;
    const ASSIGNMENT: u8 = 32;
    const PERCENT: u8 = 64;

    fn of(value: &str) -> Self {
        static BY_BYTE: [u8; 256] = {
            let (mut table, mut byte) = ([0; 256], 0u8);
            while byte < 128 {
                table[byte as usize] = match byte {
                    b'<' => Marks::BREAK | Marks::ANGLE,
                    b'/' | b'\\' => Marks::BREAK | Marks::SLASH,
                    b';' | b'|' | b'&' | b'`' | b'\n' | b'\r' | b'$' => Marks::BREAK | Marks::SEPARATOR,
                    b'{' | b'(' | b'[' => Marks::BREAK | Marks::BRACKET,
                    b'=' | b':' => Marks::BREAK | Marks::ASSIGNMENT,
                    b'%' => Marks::BREAK | Marks::PERCENT,
                    b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'_' | b'-' | b'.' => 0,
                    _ => Marks::BREAK,
                };
                byte += 1;
            }
            table
        };
        Self(value.bytes().fold(0, |marks, byte| marks | BY_BYTE[usize::from(byte)]))
    }

    fn any(self, marks: u8) -> bool {
        self.0 & marks != 0
    }
}

impl Attack {
    fn is_in(self, value: &str, marks: Marks, field: &Field<'_>) -> bool {
        match (self, field.place) {
            (Self::Shellshock, _) => marks.any(Marks::BRACKET) && patterns::is_shellshock(value),
            (Self::XmlEntity, _) => marks.any(Marks::ANGLE) && patterns::declares_entity(value),
            (_, Place::RareHeader | Place::XmlDocument) => false,
            (Self::Sql, _) => tokens::is_sql(value),
            (Self::Xss, _) => {
                marks.any(Marks::ANGLE | Marks::ASSIGNMENT) && tokens::is_markup(value)
                    || marks.any(Marks::BRACKET | Marks::SEPARATOR | Marks::ASSIGNMENT) && patterns::is_script(value)
            }
            (Self::LocalFile, _) => marks.any(Marks::SLASH) && patterns::names_local_file(value),
            // These hold URLs by design.
            (Self::RemoteFile, Place::Header | Place::Path) => false,
            (Self::RemoteFile, _) => marks.any(Marks::SLASH) && patterns::names_remote_script(value, field.name),
            (Self::Shell, _) => marks.any(Marks::SEPARATOR | Marks::SLASH) && shell::runs_command(value),
            (Self::Template, _) => marks.any(Marks::BRACKET | Marks::ANGLE) && patterns::is_template(value),
        }
    }
}

struct Search<'a> {
    /// Not found yet.
    wanted: Vec<Attack>,
    /// Those for this path.
    exemptions: Vec<&'a Exemption>,
    found: Vec<(Attack, String)>,
}

impl Search<'_> {
    fn look_at(&mut self, field: &Field<'_>, value: &str) {
        let mut value = Cow::Borrowed(value);
        for _ in 0..=MAX_DECODINGS {
            let marks = Marks::of(&value);
            if self.wanted.is_empty() || !marks.any(Marks::BREAK) {
                return;
            }
            self.wanted.retain(|&attack| {
                let is_exempt = |name: &String| {
                    let covering = self.exemptions.iter().filter(|exemption| exemption.attacks.contains(&attack));
                    covering
                        .flat_map(|exemption| &exemption.fields)
                        .any(|pattern| crate::wildcard::matches(pattern, name))
                };
                let name =
                    attack.is_in(&value, marks, field).then(|| field.to_string()).filter(|name| !is_exempt(name));
                name.map(|name| self.found.push((attack, name))).is_none()
            });
            match marks.any(Marks::PERCENT).then(|| decoded(&value)) {
                Some(next) if next != value => value = next.into(),
                _ => return,
            }
        }
    }
}

/// A user agent is the dearest value of an ordinary request to tokenise, and most requests share a few.
fn is_harmless_agent(field: &Field<'_>, agent: &str) -> bool {
    thread_local!(static HARMLESS: RefCell<HashSet<Box<str>>> = RefCell::default());
    let is_harmless = || {
        let wanted = PREDEFINED_TAGS.iter().filter_map(PredefinedTag::attack).collect();
        let mut search = Search { wanted, exemptions: Vec::new(), found: Vec::new() };
        search.look_at(field, agent);
        search.found.is_empty()
    };
    HARMLESS.with_borrow_mut(|known| {
        if known.len() == REMEMBERED_AGENTS {
            known.clear();
        }
        known.contains(agent) || agent.len() <= MAX_CACHED_LENGTH && is_harmless() && known.insert(agent.into())
    })
}

/// With the `%u00XX` escapes of IIS and of JavaScript's `escape`.
fn decoded(value: &str) -> String {
    percent_decode_str(&value.replace("%u00", "%").replace("%U00", "%")).decode_utf8_lossy().into_owned()
}

/// Each of the `wanted` attacks that the request holds, with the first field that has it.
pub fn find(facts: &Facts<'_>, wanted: Vec<Attack>, exemptions: &[Exemption]) -> Vec<(Attack, String)> {
    let path = facts.request.target.path();
    let exemptions = exemptions.iter().filter(|exemption| crate::wildcard::matches(&exemption.path, path)).collect();
    let mut search = Search { wanted, exemptions, found: Vec::new() };
    if !search.wanted.is_empty() {
        fields::each(facts, &mut |field, value| {
            if field.place != Place::Header || field.name != "user-agent" || !is_harmless_agent(field, value) {
                search.look_at(field, value);
            }
        });
    }
    search.found
}
