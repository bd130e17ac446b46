//! `exemptions:`, the fields in which content tags are not looked for.

use percent_encoding::percent_decode_str;

use crate::document::{Fields, Node, Problems};
use crate::facts::attack::{Exemption, FIELD_KINDS};
use crate::facts::predefined::PREDEFINED_TAGS;

pub fn read(fields: &Fields<'_>, problems: &mut Problems) -> Vec<Exemption> {
    let items = fields.get("exemptions").map_or(&[][..], |list| list.list(problems));
    items.iter().filter_map(|item| exemption(item, problems)).collect()
}

fn exemption(item: &Node, problems: &mut Problems) -> Option<Exemption> {
    let fields = item.fields(&["path", "field", "tags"], problems)?;
    let path = fields.require("path", problems).and_then(|path| {
        path.parse(problems, |text| match text {
            _ if !text.starts_with(['/', '*']) || text.contains('?') => {
                Err("write a path without a query, such as /posts/*".into())
            }
            _ => Ok(percent_decode_str(text).decode_utf8_lossy().into_owned()),
        })
    });
    let names = fields
        .require("field", problems)
        .and_then(|list| list.each(problems, |name, problems| name.parse(problems, field)));
    let choices: Vec<_> = PREDEFINED_TAGS.iter().filter_map(|tag| Some((tag.name, tag.attack()?))).collect();
    let attacks = match fields.get("tags") {
        Some(list) => list.each(problems, |tag, problems| tag.choice(&choices, problems)),
        None => Some(choices.iter().map(|(_, attack)| *attack).collect()),
    };
    Some(Exemption { path: path?, fields: names?, attacks: attacks? })
}

fn field(text: &str) -> Result<String, String> {
    let is_whole = |kind| kind == "path" || kind == "body";
    match text.split_once('.') {
        Some(("header", _)) => Ok(text.to_ascii_lowercase()),
        Some((kind, _)) if kind == "*" || FIELD_KINDS.contains(&kind) && !is_whole(kind) => Ok(text.to_owned()),
        None if text == "*" || is_whole(text) => Ok(text.to_owned()),
        _ => Err(format!(
            "`{text}` names no field; write `path`, `body`, or a name after `query.`, `form.`, `json.`, `xml.`, `cookie.` or `header.`"
        )),
    }
}
