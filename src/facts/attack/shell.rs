//! Finds a command after a separator. Words are read as a shell would, so quotes and `$IFS` hide nothing.

use std::sync::LazyLock;

use foldhash::HashMap;
use regex::bytes::Regex;

use super::patterns::compile;

/// How much is read after each separator.
const MAX_COMMAND_LENGTH: usize = 96;

/// What it takes for a command's name to count. Many are also words.
#[derive(Clone, Copy, PartialEq)]
enum Evidence {
    Name,
    ArgumentOrEnd,
    /// A flag, a path, or the name of a file or a host.
    Argument,
    /// A flag or a path. Prose has `more example.com`.
    ShellArgument,
    Number,
}

/// Where a short command with no argument counts. A user agent has `; id;` for Indonesian.
#[derive(Clone, Copy, PartialEq)]
enum Bare {
    Never,
    AtTheEnd,
    Anywhere,
}

static COMMANDS: LazyLock<HashMap<&[u8], Evidence>> = LazyLock::new(|| {
    let groups = [
        (
            Evidence::Name,
            "whoami uname ifconfig ipconfig netstat nslookup systeminfo certutil mkfifo cmd.exe powershell.exe",
        ),
        (Evidence::ArgumentOrEnd, "id ls pwd sh bash zsh dir env"),
        (
            Evidence::Argument,
            "cat tac ping curl wget nc ncat netcat telnet socat rm cp mv chmod chown grep awk sed dig python python2 python3 \
             perl powershell cmd base64 busybox sudo",
        ),
        (Evidence::ShellArgument, "head tail more less type echo printf touch find ps kill php ruby node"),
        (Evidence::Number, "sleep"),
    ];
    groups
        .into_iter()
        .flat_map(|(evidence, names)| names.split(' ').map(move |name| (name.as_bytes(), evidence)))
        .collect()
});

pub fn runs_command(value: &str) -> bool {
    let bytes = value.as_bytes();
    // As in `fields=name|id`.
    let is_word_list =
        || !b";|".contains(&bytes[0]) && bytes.iter().all(|byte| byte.is_ascii_alphabetic() || b"_,;|/".contains(byte));
    let starts_command = |at: usize| match bytes[at] {
        b';' | b'|' | b'&' | b'`' | b'\n' | b'\r' => true,
        b'(' => at > 0 && b"$<".contains(&bytes[at - 1]),
        _ => false,
    };
    let mut words = Vec::new();
    let mut is_list = None;
    let mut starts = (0..bytes.len()).filter(|&at| starts_command(at));
    value.starts_with("/bin/") && is_command(bytes, Bare::Never, &mut words)
        || starts.any(|at| {
            // A line of prose, or a query's next parameter, may well be one word.
            let is_weak = matches!(bytes[..=at], [.., b'\n' | b'\r'] | [.., b'a'..=b'z' | b'0'..=b'9' | b'=', b'&']);
            let bare = match bytes[at] {
                _ if is_weak || *is_list.get_or_insert_with(is_word_list) => Bare::Never,
                b'`' | b'(' => Bare::Anywhere,
                _ => Bare::AtTheEnd,
            };
            is_command(&bytes[at + 1..], bare, &mut words)
        })
}

fn is_command(text: &[u8], bare: Bare, words: &mut Vec<u8>) -> bool {
    static ARGUMENT: LazyLock<Regex> = LazyLock::new(|| {
        compile(r"^(?: --?[a-z] | [<>]*\s*(?:/[\w?*]|~/|\.+/|\$[a-z({]) | \d+\.\d+\.\d+\.\d | [a-z]:\w*\s*$)")
    });
    static URL: LazyLock<Regex> = LazyLock::new(|| compile(r"^(?:https?|ftp)://"));
    static NAME: LazyLock<Regex> = LazyLock::new(|| compile(r"^[\w-]+(?:\.[a-z][\w-]*)+(?:/\S*)?(?:\s\d+)?$"));
    let rest = unquote(text, words);
    let line = words.trim_ascii();
    let (path, arguments) = line.split_at(line.iter().position(|byte| b" <>".contains(byte)).unwrap_or(line.len()));
    let name = [&b"/bin/"[..], b"/usr/bin/", b"/sbin/"].iter().find_map(|folder| path.strip_prefix(*folder));
    let (Some(&evidence), arguments) = (COMMANDS.get(name.unwrap_or(path)), arguments.trim_ascii()) else {
        return false;
    };
    match evidence {
        Evidence::Name => true,
        Evidence::ArgumentOrEnd if arguments.is_empty() => match bare {
            Bare::AtTheEnd => !rest.iter().take(MAX_COMMAND_LENGTH).any(u8::is_ascii_alphanumeric),
            _ => bare == Bare::Anywhere,
        },
        Evidence::ArgumentOrEnd | Evidence::Argument => {
            let is_substituted = bare == Bare::Anywhere && !arguments.is_empty() && !arguments.contains(&b' ');
            is_substituted || ARGUMENT.is_match(arguments) || URL.is_match(arguments) || NAME.is_match(arguments)
        }
        Evidence::ShellArgument => ARGUMENT.is_match(arguments),
        Evidence::Number => !arguments.is_empty() && arguments.iter().all(u8::is_ascii_digit),
    }
}

/// The command at the start of `text`, up to the next separator, without what a shell would take out.
/// Gives what follows it.
fn unquote<'a>(mut text: &'a [u8], words: &mut Vec<u8>) -> &'a [u8] {
    words.clear();
    let is_braced = text.starts_with(b"{");
    while let Some((&byte, rest)) = text.split_first().filter(|_| words.len() < MAX_COMMAND_LENGTH) {
        let spacer = [&b"${IFS}"[..], b"$IFS$9", b"$IFS"].iter().find_map(|spacer| text.strip_prefix(*spacer));
        text = spacer.unwrap_or(rest);
        let kept = match byte {
            _ if spacer.is_some() => b' ',
            b';' | b'|' | b'&' | b'`' | b'\n' | b'\r' | b')' | b'#' => break,
            b'\'' | b'"' | b'\\' | b'^' => continue,
            b'{' if is_braced => continue,
            b',' if is_braced => b' ',
            b'\t' => b' ',
            other => other,
        };
        if kept != b' ' || words.last() != Some(&b' ') {
            words.push(kept);
        }
        if kept == b'(' {
            break;
        }
    }
    text
}
