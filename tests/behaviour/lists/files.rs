//! Lists in files, which have the same formats as downloaded ones, and ranges that are written with a dash.

use crate::lists::downloads::zipped;
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::compress::compress;
use crate::support::origin::response;
use crate::support::*;

fn folder(content: impl AsRef<[u8]>, source: &str) -> Folder {
    Folder::new(format!("lists: {{a: {{file: a.txt}}}}\n{}", blocking(source))).with("a.txt", content)
}

#[track_caller]
fn entries(folder: &Folder, name: &str) -> Vec<String> {
    let outcome = folder.run(&["eval", "--config", "celwall.yaml", &format!("lists.{name}.map(x, x)")]);
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"))
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_file_and_a_download_have_the_same_formats() {
    let marked = "\u{FEFF}198.51.100.0/24\r\n\u{FEFF}192.0.2.1-192.0.2.9\r\n";
    let formats: Vec<Vec<u8>> = vec![
        "; Block list\n198.51.100.0/24 ; REF1\n192.0.2.1-192.0.2.9; REF2, \"x\n".into(),
        "198.51.100.0/24 ; see 10.0.0.1\r192.0.2.1-192.0.2.9\r".into(),
        marked.into(),
        "\u{FEFF}198.51.100.0/24 # no newline\u{FEFF}# Second file\n192.0.2.1-192.0.2.9".into(),
        utf16(marked, u16::to_le_bytes),
        utf16(marked, u16::to_be_bytes),
        b"# Z\xFCrich\n198.51.100.0/24 ; K\xF6ln\n192.0.2.1-192.0.2.9".into(),
        [compress("gzip", "198.51.100.0/24\n"), compress("gzip", "192.0.2.1-192.0.2.9\n")].concat(),
        zipped(marked),
        r#"{"version": "1.2.3", "prefixes": [{"ip": "198.51.100.0/24"}, {"ip": "192.0.2.1-192.0.2.9"}]}"#.into(),
        "\u{FEFF}[\"198.51.100.0/24\"]\n\u{FEFF}[\"192.0.2.1-192.0.2.9\"]".into(),
        "name,ip\n\"A, Inc.\",198.51.100.0/24\n,\n\u{FEFF}name,ip\nB; C,192.0.2.1-192.0.2.9\n".into(),
        "name;ip\nA, Inc.;198.51.100.0/24\n;192.0.2.1-192.0.2.9\n".into(),
        "name\tip\nA, Inc.\t198.51.100.0/24\nB\t192.0.2.1-192.0.2.9\n".into(),
        "IP address\n\"198.51.100.0/24\"\n\"192.0.2.1-192.0.2.9\"\n".into(),
    ];
    let served = formats.clone();
    let publisher =
        Origin::replying(move |request| response(200, "", &served[request.target()[1..].parse::<usize>().unwrap()]));
    let both = |n| format!("  file{n}: {{file: '{n}.txt'}}\n  url{n}: {{url: '{}/{n}'}}\n", publisher.url());
    let mut folder = Folder::new(format!("lists:\n{}", (0..formats.len()).map(both).collect::<String>()));
    for (n, content) in formats.iter().enumerate() {
        folder = folder.with(&format!("{n}.txt"), content);
    }
    let origin = Origin::echo();
    let _celwall = folder.serve(&origin);
    assert_eq!(folder.check().stderr, "");
    for name in (0..formats.len()).flat_map(|n| [format!("file{n}"), format!("url{n}")]) {
        assert_eq!(entries(&folder, &name), ["198.51.100.0/24", "192.0.2.1-192.0.2.9"], "{name}");
    }
}

#[test]
fn a_range_with_a_dash_works_wherever_a_block_does() {
    let origin = Origin::echo();
    for source in [
        "request.ip in lists.file",
        "request.ip in lists.inline",
        "request.ip in ['192.0.2.5 - 192.0.2.9', '2001:db8::1-2001:db8::9']",
        "request.ip == '192.0.2.5-192.0.2.9'",
        "request.headers['X-Forwarded-For'] in ['192.0.2.5-192.0.2.9']",
    ] {
        let lists = "lists: {file: {file: a.txt}, inline: [192.0.2.5-192.0.2.9]}\n";
        let folder = Folder::new(format!("{BEHIND_A_PROXY}{lists}{}", blocking(source)));
        let celwall = folder.with("a.txt", "192.0.2.5 - 192.0.2.9 ; REF1\n").serve(&origin);
        let statuses = [4, 5, 9, 10].map(|host| celwall.status(&get("/").from(&format!("192.0.2.{host}"))));
        assert_eq!(statuses, [200, 403, 403, 200], "{source}");
    }
}

#[test]
fn a_file_of_strings_keeps_every_line() {
    for content in [
        ";jsessionid\n; DROP TABLE\n[a-z]{1,2}\nMozilla/5.0 (KHTML, like Gecko)\na;b",
        ";jsessionid",
        ";",
        ",",
        r#"["a"]"#,
        "[1]\n[2]",
        "[0-9]+",
        r#"{"$ne": null}"#,
        "{\"$gt\":\n{\"error\": 1}",
        "<?xml\n<html",
        "localhost\n127.0.0.1\n169.254.1.1;x",
        "ip\naddress",
    ] {
        let folder = folder(content, "lists.a in request.headers['User-Agent']");
        assert_eq!(entries(&folder, "a"), content.lines().collect::<Vec<_>>());
        assert_eq!(folder.check().stderr, "", "{content}");
    }
}

#[test]
fn format_settles_what_could_be_addresses_or_strings() {
    let source = "request.ip + ',' + request.args['user'] in lists.a";
    let folder = folder("192.0.2.1,admin\n", source);
    assert_contains(&folder.check().stderr, "give the list `format: lines`");
    for (format, entry) in [("lines", "192.0.2.1,admin"), ("addresses", "192.0.2.1")] {
        let config = format!("lists: {{a: {{file: a.txt, format: {format}}}}}\n{}", blocking(source));
        let folder = folder.clone().with("celwall.yaml", config);
        assert_eq!(entries(&folder, "a"), [entry]);
        assert_eq!(folder.check().stderr, "");
    }
    let outcome = folder.with("a.txt", "192.0.2.1\nlocalhost").check();
    assert_contains(&outcome.stderr, "error: a.txt, line 2: `localhost` is not an IP address");
}

#[test]
fn a_bad_entry_is_reported_with_its_file_and_line() {
    let rows = "192.0.2.1,US\n".repeat(9);
    for (content, code, message) in [
        (
            "; List\r\n\r\n198.51.100.0/24 ; REF1\r\n192.0.2.300 ; REF2\r\n".into(),
            1,
            "a.txt, line 4: `192.0.2.300` is not",
        ),
        ("\u{FEFF}192.0.2.1\u{FEFF}192.0.2.2\nexample.com".into(), 1, "a.txt, line 2: `example.com` is not"),
        ("192.0.2.9-192.0.2.1".into(), 1, "a.txt, line 1: the range starts at 192.0.2.9, after its end"),
        ("#\n192.0.2.9-::1".into(), 1, "a.txt, line 2: the range 192.0.2.9 to ::1 mixes"),
        ("192.0.2.300,US\n192.0.2.1,US".into(), 1, "a.txt, line 1: `192.0.2.300` is not"),
        ("name,ip\nA,192.0.2\nB,192.0.2.1".into(), 1, "a.txt, line 2: `192.0.2` is not"),
        ("[\"192.0.2.1\",\n\"192.0".into(), 1, "a.txt is not valid JSON: EOF while parsing a string at line 2"),
        ("192.0.2.1\n1\x009\x002\x00".into(), 1, "a.txt, line 2: the text is neither UTF-8"),
        (rows + "192.0.2.300,US", 0, "skipped 1 of 10 rows; a.txt, line 10: `192.0.2.300` is not"),
        ("[\"192.0.2.1\",\n\"192.0.2.0/33\"]".into(), 0, "a.txt, line 2: `192.0.2.0/33` is not"),
    ] {
        let outcome = folder(&content, "request.ip in lists.a").check();
        assert_contains(&outcome.stderr, message);
        assert_eq!(outcome.code, code, "{content}");
    }
    let inline = format!("lists:\n  a:\n  - 192.0.2.1\n  - 192.0.2\n{}", blocking("request.ip in lists.a"));
    assert_contains(&Folder::new(inline).check().stderr, "celwall.yaml, line 4: `192.0.2` is not");
    let in_header = folder("192.0.2.0/24\n192.0.2", "request.headers['X-Client'] in lists.a").check();
    assert_contains(&in_header.stderr, "its ranges match no address; a.txt, line 2");
}
