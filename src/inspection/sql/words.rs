//! The SQL keywords and function names that the parser knows.

/// A keyword, or a group of keywords that play the same part in the grammar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    /// `AND`, `OR`, `XOR`, `&&` and `||`.
    Logic,
    /// `WHERE` and `HAVING`.
    Filter,
    Not,
    /// `LIKE`, `REGEXP`, `BETWEEN` and the like.
    Like,
    In,
    Is,
    Null,
    /// `TRUE` and `FALSE`.
    Boolean,
    /// A word that stands between two values, such as `DIV` or `COLLATE`.
    Infix,
    Limit,
    /// A word that stands between two values only inside a call or a `CASE`, such as `AS` or `THEN`.
    Inner,
    /// A word that may stand before a value, such as `EXISTS` or `DISTINCT`.
    Prefix,
    /// A word that may stand after a value: `ASC`, `DESC` and `END`.
    Suffix,
    Case,
    /// `UNION`, `EXCEPT` and `INTERSECT`.
    Union,
    Select,
    From,
    /// `ORDER` and `GROUP`.
    Order,
    By,
    Into,
}

/// The longest name that is looked up.
const MAX_NAME_LENGTH: usize = 32;

/// Calls `look_up` with the name in lower case.
fn folded<T: Default>(name: &[u8], look_up: impl FnOnce(&[u8]) -> T) -> T {
    let mut buffer = [0; MAX_NAME_LENGTH];
    let Some(lower) = buffer.get_mut(..name.len()) else { return T::default() };
    lower.iter_mut().zip(name).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
    look_up(lower)
}

pub fn keyword(name: &[u8]) -> Option<Word> {
    if !(2..=11).contains(&name.len()) {
        return None;
    }
    folded(name, |name| {
        Some(match name {
            b"and" | b"or" | b"xor" => Word::Logic,
            b"where" | b"having" => Word::Filter,
            b"not" => Word::Not,
            b"like" | b"rlike" | b"ilike" | b"regexp" | b"glob" | b"between" => Word::Like,
            b"in" => Word::In,
            b"is" => Word::Is,
            b"null" => Word::Null,
            b"true" | b"false" => Word::Boolean,
            b"div" | b"mod" | b"collate" | b"offset" | b"escape" => Word::Infix,
            b"limit" => Word::Limit,
            b"as" | b"for" | b"using" | b"separator" | b"when" | b"then" | b"else" => Word::Inner,
            b"exists" | b"distinct" | b"distinctrow" | b"all" | b"any" | b"binary" => Word::Prefix,
            b"asc" | b"desc" | b"end" | b"sounds" => Word::Suffix,
            b"case" => Word::Case,
            b"union" | b"except" | b"intersect" => Word::Union,
            b"select" => Word::Select,
            b"from" => Word::From,
            b"order" | b"group" => Word::Order,
            b"by" => Word::By,
            b"into" => Word::Into,
            _ => return None,
        })
    })
}

/// What a call of a function says about the text.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Function {
    #[default]
    Unknown,
    /// SQL has it, and so may a spreadsheet or a query language.
    Ordinary,
    /// It delays the query, leaks data through an error, or reaches outside the database.
    Dangerous,
}

#[rustfmt::skip]
pub fn function(name: &[u8]) -> Function {
    let last_part = name.rsplit(|byte| *byte == b'.').next().unwrap_or_default();
    let packages: [&[u8]; 6] = [b"dbms_", b"utl_", b"ctxsys.", b"sys.", b"xp_", b"master."];
    if packages.iter().any(|package| name.get(..package.len()).is_some_and(|start| start.eq_ignore_ascii_case(package))) {
        return if name.starts_with(b"sys.") && !last_part.contains(&b'_') { Function::Unknown } else { Function::Dangerous };
    }
    folded(name, |name| match name {
        b"sleep" | b"pg_sleep" | b"benchmark" | b"randomblob" | b"extractvalue" | b"updatexml" | b"load_file"
        | b"pg_read_file" | b"pg_ls_dir" | b"lo_import" | b"lo_export" | b"dblink" | b"load_extension" | b"xmltype"
        | b"openrowset" | b"opendatasource" | b"name_const" | b"gtid_subset" | b"sys_eval" | b"sys_exec"
        | b"sqlite_version" | b"current_database" | b"db_name" | b"group_concat" | b"is_srvrolemember" => Function::Dangerous,
        b"ascii" | b"ord" | b"char" | b"chr" | b"nchar" | b"unicode" | b"hex" | b"unhex" | b"bin" | b"conv" | b"md5"
        | b"sha1" | b"substr" | b"substring" | b"mid" | b"left" | b"right" | b"length" | b"len" | b"char_length"
        | b"concat" | b"concat_ws" | b"lower" | b"upper" | b"replace" | b"instr" | b"locate" | b"strcmp" | b"cast"
        | b"convert" | b"if" | b"iif" | b"ifnull" | b"isnull" | b"nullif" | b"nvl" | b"coalesce" | b"decode" | b"elt"
        | b"make_set" | b"count" | b"min" | b"max" | b"sum" | b"floor" | b"rand" | b"exp" | b"pow" | b"row"
        | b"greatest" | b"least" | b"user" | b"user_name" | b"current_user" | b"system_user" | b"session_user"
        | b"database" | b"schema" | b"version" | b"now" | b"sysdate" | b"json_keys" | b"json_extract"
        | b"generate_series" | b"string_agg" | b"host_name" | b"to_char" => Function::Ordinary,
        _ => Function::Unknown,
    })
}

/// Whether a table is one of those in which a database describes itself.
pub fn is_system_table(name: &[u8]) -> bool {
    let prefixes: [&[u8]; 12] = [
        b"information_schema",
        b"mysql.",
        b"pg_",
        b"sqlite_",
        b"sys.",
        b"sysobjects",
        b"syscolumns",
        b"sysusers",
        b"master.",
        b"all_tab",
        b"user_tab",
        b"v$",
    ];
    is_one_of(name, "dual")
        || prefixes
            .iter()
            .any(|prefix| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix)))
}

/// Whether `name` is one of the space-separated `choices`, in any case.
pub fn is_one_of(name: &[u8], choices: &str) -> bool {
    choices.as_bytes().split(|byte| *byte == b' ').any(|choice| name.eq_ignore_ascii_case(choice))
}
