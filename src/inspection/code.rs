//! Finds code for the server to run: in a value, as an OGNL expression, or as a web shell.

use std::sync::LazyLock;

use regex::bytes::Regex;

use super::Reason;
use super::budget::Budget;
use super::patterns::compile;

/// People post ordinary code to forums and notebooks, so only code that runs commands or its own input counts.
pub fn find_injection(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static CALL: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r#"(?: eval | assert | system | exec | passthru | popen ) \s*\(\s* (?: \$_(?:GET|POST|REQUEST|COOKIE) | (?:base64_decode|gzinflate|str_rot13) \s*\( )
            | <\?(?:php|=) [\s@]* (?:(?:echo|print)\s+)? (?: eval | assert | system | (?:shell_)?exec | passthru | popen | phpinfo ) \s*\(
            | __import__ \s*\(\s* ["'](?:os|subprocess)["'] \s*\)\s* \.\s* (?: system | popen | run | call | check_output | exec )
            | require \s*\(\s* ["']child_process["'] \s*\)\s* \.\s* (?: exec | spawn ) \w* \s*\(
            | _\$\$ND_FUNC\$\$_"#,
        )
    });
    // A value that is one such call, perhaps after the end of a string that it breaks out of.
    static WHOLE: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r#"^ (?: \w{0,20} ["']? \)? \s*[;.] )? [\s@]* (?: phpinfo\s*\(\s*\)
                | (?: system | passthru | shell_exec | exec ) \s*\(\s* ["'] (?: id | whoami | uname | ls | cat | curl | wget | ping | sleep ) \b [^)\n]{0,200} \) )
                [\s;./\#"'] {0,8} $"#,
        )
    });
    static OBJECT: LazyLock<Regex> =
        LazyLock::new(|| compile(r#"^ (?: a:\d+:\{ (?: i:\d+; | s:\d+:"\w*"; ) )? (?-i:O):\+?\d+:"([\w\\]+)":\d+:\{"#));
    if value.starts_with(b"O:") || value.starts_with(b"a:") {
        budget.spend(4);
        // A plain object has no methods that unserialising it could run.
        if OBJECT.captures(value).is_some_and(|found| found[1] != *b"stdClass") {
            return Some("serialised PHP object");
        }
    }
    memchr::memchr(b'(', value)?;
    budget.spend(2 + value.len() / 32);
    (WHOLE.is_match(value) || CALL.is_match(value)).then_some("code that runs commands")
}

pub fn find_ognl(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static EXPRESSION: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r#"\#_memberAccess | @ognl\.OgnlContext@ | @java\.lang\.(?:Runtime|System)@ | \#context \s*\[\s* ["'](?:xwork|com\.opensymphony)
            | redirect(?:Action)?:[$%]\{ | %\{ \s*\(\s* \#\w+ \s*="#,
        )
    });
    memchr::memchr3(b'#', b'@', b'{', value)?;
    budget.spend(1 + value.len() / 32);
    EXPRESSION.is_match(value).then_some("OGNL expression")
}

/// Finds the name of a well-known web shell in a path.
pub fn find_web_shell(path: &[u8], budget: &mut Budget) -> Option<Reason> {
    static NAME: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r"(?:^|/) (?: c99 | c100 | r57 | wso\d* | b374k | alfa-?(?:rex|shell) | indoxploit | p0wny(?:-?shell)? | weevely
                | (?:web|mini_?|c99)?shell | backdoor | cmd(?:asp|jsp)? ) \. (?: php\d? | phtml | jspx? | aspx? ) (?:/|$)",
        )
    });
    memchr::memchr(b'.', path)?;
    budget.spend(1 + path.len() / 32);
    NAME.is_match(path).then_some("name of a web shell")
}

/// Apache may run `a.php.jpg` as PHP, and IIS `a.asp;.jpg` as ASP, so an extension counts anywhere in the name.
pub fn find_script_upload(file_name: &[u8], budget: &mut Budget) -> Option<Reason> {
    static EXTENSION: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r"\. (?: php[3-8]? | phtml | phar | pht | jspx? | as[ph]x | asp | cfml? | htaccess ) (?: [.;:\x00\s] | $ )",
        )
    });
    budget.spend(1 + file_name.len() / 32);
    // `ASP.NET` and `php.net` are names.
    let is_extension = |end: usize| !file_name[end..].get(..3).is_some_and(|next| next.eq_ignore_ascii_case(b"net"));
    EXTENSION.find_iter(file_name).any(|found| is_extension(found.end())).then_some("upload of a server-side script")
}

#[cfg(test)]
mod tests {
    use crate::inspection::{Attack, assert_detects};

    #[test]
    fn code_that_runs_commands_is_told_from_other_code() {
        let hostile = ["<?php system($_GET['c']);", "__import__('os').system('id')", "phpinfo();"];
        assert_detects(Attack::Code, &hostile, &["<?php echo count($items);", "the solar system (ours)"]);
        assert_detects(Attack::Struts, &["%{(#a=1)}"], &["100%{sic}", "#context"]);
    }
}
