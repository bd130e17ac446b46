//! Rules on the files in a multipart upload.

use crate::support::*;

fn part(disposition: &str, content_type: &str) -> String {
    format!(
        "--b\r\nContent-Disposition: form-data; name=\"f\"; {disposition}\r\nContent-Type: {content_type}\r\n\r\ncontent\r\n"
    )
}

fn upload(content_type: &str, body: &str) -> Request {
    post("/", body).header("Content-Type", content_type)
}

fn files(names: &[&str]) -> Request {
    let parts: String = names.iter().map(|name| part(&format!("filename=\"{name}\""), "image/png")).collect();
    upload("multipart/form-data; boundary=b", &(parts + "--b--\r\n"))
}

#[test]
fn a_condition_matches_if_any_file_meets_it() {
    for source in [
        "request.upload_file_extension == 'PHP'",
        "request.upload_file_extension in ['php', 'exe']",
        "request.upload_file_extension.matches('^ph')",
        "request.upload_file_extension.substring(0, 0) + request.upload_file_extension == 'php'",
        "request.upload_file_extension != 'png'",
        "request.upload_file_extension not in ['png', 'jpg']",
    ] {
        let (celwall, _origin) = Celwall::start(&blocking(source));
        let requests =
            [files(&["a.png", "b.Php", "c.png"]), files(&["a.php.png", "C:\\photos\\b.PNG"]), files(&[""]), get("/")];
        assert_eq!(requests.map(|request| celwall.status(&request)), [403, 200, 200, 200], "{source}");
    }
}

#[test]
fn content_types_ignore_case_and_parameters() {
    let (celwall, _origin) = Celwall::start(&blocking("request.upload_file_content_type == 'text/HTML'"));
    let send = |disposition, kind| celwall.status(&upload("multipart/form-data; boundary=b", &part(disposition, kind)));
    assert_eq!(
        [send("filename=a", "Text/html; charset=utf-8"), send("filename=a", "text/plain"), send("x=1", "text/html")],
        [403, 200, 200]
    );
}

#[test]
fn a_disguised_file_name_is_still_seen() {
    let (celwall, _origin) = Celwall::start(&blocking("request.upload_file_extension == 'php'"));
    for disposition in [
        "FILENAME = a.php",
        "filename='a.php'",
        "filename=\"a.php",
        "filename=\"a;b.php\"",
        "filename=\"a\\\"b.php\"",
        "filename=\"a.p\\hp\"",
        "filename=\"a.png\"; filename=\"a.php\"",
        "filename=\"a.png\"; filename*=UTF-8''a.ph%70",
        "filename*0=\"shell.\"; filename*1=\"php\"",
        "filename*1=php; filename*0=a.",
        "filename*0*=utf-8''a%2E; filename*1*=%70hp",
        "filename*=utf-16''a%00.%00p%00h%00p%00",
        "filename=\"=?utf-8?B?YS5waHA=?=\"",
        "filename=\"=?utf-8?Q?a=2Ephp?=\"",
        "filename=\"a.php. \"",
        "filename=\"a.php%00.png\"",
        "filename=\"--b.php\"",
        "\r\n filename=\"a.php\"",
    ] {
        assert_eq!(
            celwall.status(&upload("multipart/form-data; boundary=b", &part(disposition, "image/png"))),
            403,
            "{disposition}"
        );
    }
}

#[test]
fn broken_multipart_hides_no_file() {
    let (celwall, _origin) = Celwall::start(&blocking("request.upload_file_extension == 'php'"));
    let (harmless, script) = (part("filename=a.png", "image/png"), part("filename=a.php", "image/png"));
    for (parameters, body) in [
        ("", script.clone()),
        ("; boundary=other", script.clone()),
        ("; boundary=other; boundary=b", format!("--other\r\n\r\n{script}")),
        ("; boundary=\"b\"", script.replace("\r\n", "\n")),
        ("; boundary=b", format!("{harmless}--b--\r\n{script}")),
        ("; boundary=b", format!("{harmless}{}", script.replace("--b", "--b junk"))),
        ("; boundary=b", format!("--b\r\nnot a header\r\n\r\n--b\r\n{script}")),
        ("; boundary=b", script[..script.find("\r\nContent-Type").unwrap()].to_owned()),
    ] {
        assert_eq!(
            celwall.status(&upload(&format!("Multipart/Form-Data{parameters}"), &body)),
            403,
            "{parameters}\n{body}"
        );
    }
}
