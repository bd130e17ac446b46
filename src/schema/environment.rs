//! Expands environment variables in settings, written as `${NAME}` or `${NAME:-default}`.

use crate::document::{Node, Problems, Value};

/// Expands the variables in a scalar, or in a list of them. A map is left to the readers of its own keys.
pub fn expand(node: &Node, problems: &mut Problems) -> Option<Node> {
    let value = match &node.value {
        Value::Text(_) => Value::Text(node.parse(problems, expand_text)?),
        Value::List(_) => Value::List(node.each(problems, expand)?),
        other => other.clone(),
    };
    Some(Node { value, location: node.location.clone() })
}

fn expand_text(mut text: &str) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            text = rest;
            continue;
        }
        let (inner, after) =
            rest.split_once('}').ok_or("`${` is never closed; add the `}`, or write `$${` for a literal `${`")?;
        let (name, default) = inner.split_once(":-").map_or((inner, None), |(name, default)| (name, Some(default)));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(format!("`${{{inner}}}` is neither `${{NAME}}` nor `${{NAME:-default}}`"));
        }
        let value = std::env::var(name).ok().filter(|value| !value.is_empty() || default.is_none());
        let value = value.as_deref().or(default);
        expanded.extend([
            before,
            value.ok_or(format!(
                "the environment variable {name} is not set; set it, or write `${{{name}:-default}}`"
            ))?,
        ]);
        text = after;
    }
    Ok(expanded + text)
}
