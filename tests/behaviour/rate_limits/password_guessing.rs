//! The starter configuration stops password guessing, and lets those who share the guesser's address carry on.

use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use crate::support::message::Message;
use crate::support::origin::response;
use crate::support::*;

const STARTER: &str = include_str!("../../../config/celwall.yaml");
const HTML: &str = "Content-Type: text/html\r\n";

/// Accepts the password `right`. `/two-step/login` and `/form/login` answer with pages, as sites do.
fn answer(request: &Message) -> Vec<u8> {
    let is_right = request.text().contains("right") || request.header("authorization") == Some("Basic right");
    match request.target() {
        "/two-step/login" if request.text().starts_with("answer=") => response(302, "", ""),
        "/verify" => response(302, "Location: /form/login\r\n", ""),
        target if target.contains("?guess=") => response(401, "", ""),
        "/two-step/login" => response(200, HTML, "Enter the code"),
        "/form/login" if !is_right => response(200, HTML, "Try again"),
        "/login" | "/dav/" if !is_right => response(401, "", ""),
        "/login" | "/form/login" => response(302, "", ""),
        _ => response(200, "", ""),
    }
}

/// An origin that answers nothing until it has `count` requests at once.
fn origin_awaiting(count: usize) -> Origin {
    let arrivals = Arc::new((Mutex::new(0), Condvar::new()));
    Origin::replying(move |request| {
        let (arrived, changed) = &*arrivals;
        *arrived.lock().unwrap() += 1;
        changed.notify_all();
        let waited = changed.wait_timeout_while(arrived.lock().unwrap(), TIMEOUT / 10, |arrived| *arrived < count);
        if waited.unwrap().1.timed_out() { response(500, "", "") } else { answer(request) }
    })
}

/// Sends all of the requests at once, and gives their statuses, sorted.
fn at_once(celwall: &Celwall, requests: impl Iterator<Item = Request>) -> Vec<u16> {
    let mut connections: Vec<_> = requests.map(|request| (celwall.connect(), request)).collect();
    connections.iter_mut().for_each(|(connection, request)| _ = connection.write(request.bytes()));
    let mut statuses: Vec<_> = connections.iter_mut().map(|(connection, _)| connection.response().status()).collect();
    statuses.sort_unstable();
    statuses
}

fn basic(password: &str) -> Request {
    get("/dav/").header("Authorization", &format!("Basic {password}"))
}

#[test]
fn guesses_that_are_sent_at_once_do_not_outrun_the_limit() {
    let guesses: [fn(usize) -> Request; 4] = [
        |number| post("/form/login", format!("password={number}{}", ["", "&code=1"][number % 2])),
        |number| post("/login", format!("password={number}")),
        |number| post("/form/login", format!("password={number}")),
        |number| basic(&number.to_string()),
    ];
    for guess in guesses {
        let origin = origin_awaiting(20);
        let celwall = Celwall::in_front_of(&origin, STARTER);
        let statuses = at_once(&celwall, (0..100).map(guess));
        assert_eq!((origin.count(), &statuses[20..]), (20, &[429; 80][..]), "{}", guess(0).head());
    }
}

#[test]
fn guesses_in_a_query_do_not_pass_for_one_request_or_for_images() {
    let source = "request.limit_rate(path='^/login', status_list=[401], interval=60, requests=10, scope='ip')";
    let guesses: [fn(usize) -> Request; 2] = [
        |number| get(&format!("/login?guess={number}")).header("Authorization", "x"),
        |number| get(&format!("/login/a.css?guess={number}")),
    ];
    for guess in guesses {
        let origin = origin_awaiting(20);
        at_once(&Celwall::in_front_of(&origin, &blocking(source)), (0..100).map(guess));
        assert_eq!(origin.count(), 20, "{}", guess(0).head());
    }
}

#[test]
fn guesses_that_are_opened_one_by_one_and_completed_together_do_not_either() {
    let source = "request.limit_rate(path='^/login', status_list=[401], interval=60, requests=1, scope='ip')";
    let origin = Origin::replying(answer);
    let celwall = Celwall::in_front_of(&origin, &blocking(source));
    let request = post("/login", "password=1").bytes();
    let (start, last_byte) = request.split_at(request.len() - 1);
    let mut connections = [(); 4].map(|()| celwall.connect());
    connections.iter_mut().for_each(|connection| _ = connection.write(start));
    wait_for("the first two to give up their places", || (origin.connections() == 4).then_some(()));
    connections.iter_mut().for_each(|connection| _ = connection.write(last_byte));
    let refused = connections.iter_mut().filter_map(|connection| (connection.response().status() == 403).then_some(()));
    assert!(refused.count() >= 2 && origin.count() <= 2);
}

#[test]
fn fifty_correct_sign_ins_at_once_all_succeed() {
    let celwall = Celwall::in_front_of(&origin_awaiting(20), STARTER);
    assert_eq!(at_once(&celwall, (0..50).map(|_| post("/login", "password=right"))), [302; 50]);
}

#[test]
fn a_page_s_images_do_not_wait_for_each_other() {
    let limiter =
        |statuses| format!("request.limit_rate(status_list={statuses}, interval=60, requests=10, scope='ip')");
    type Image = fn(usize) -> Request;
    let images: [(&str, Image); 3] = [
        ("[404]", |number| get(&format!("/thumbnail?id={number}"))),
        ("[401]", |number| get(&format!("/{number}.jpg"))),
        ("[401]", |number| get(&format!("/{number}.jpg")).header("Authorization", "Basic right")),
    ];
    for (statuses, image) in images {
        let celwall = Celwall::in_front_of(&origin_awaiting(200), &blocking(&limiter(statuses)));
        assert_eq!(at_once(&celwall, (0..200).map(image)), [200; 200], "{statuses}");
    }
}

#[test]
fn basic_authentication_is_limited_by_distinct_wrong_passwords() {
    let celwall = Celwall::in_front_of(&Origin::replying(answer), STARTER);
    for honest in [get("/dav/"), basic("expired"), get("/dav/").header("Authorization", "Bearer expired")] {
        assert_eq!(celwall.statuses(&honest, 30), [401; 30]);
    }
    assert_eq!(celwall.status(&basic("right")), 200);
    let statuses: Vec<_> = (0..120).map(|number| celwall.status(&basic(&number.to_string()))).collect();
    assert_eq!(statuses, [vec![401; 9], vec![429; 111]].concat());
    assert_eq!(celwall.status(&get("/")), 200);
}

#[test]
fn sign_ins_in_two_steps_pass() {
    let sign_in = |celwall: &Celwall| {
        ["user=ann&password=right", "answer=123456"].map(|body| celwall.status(&post("/two-step/login", body)))
    };
    let celwall = Celwall::in_front_of(&Origin::replying(answer), STARTER);
    (0..30).for_each(|number| assert_eq!(sign_in(&celwall), [200, 302], "sign-in {number}"));

    let celwall = Celwall::in_front_of(&Origin::replying(answer), STARTER);
    thread::scope(|scope| (0..10).for_each(|_| _ = scope.spawn(|| assert_eq!(sign_in(&celwall), [200, 302]))));
}

#[test]
fn a_guesser_s_own_sign_ins_do_not_lift_the_limit_and_the_rest_of_the_site_stays_open() {
    for (path, rejected) in [("/login", 401), ("/form/login", 200)] {
        let celwall = Celwall::in_front_of(&Origin::replying(answer), STARTER);
        for _ in 0..10 {
            assert_eq!(celwall.status(&post("/verify", "code=1")), 302);
            let statuses = ["password=right", "password=wrong"].map(|body| celwall.status(&post(path, body)));
            assert_eq!(statuses, [302, rejected]);
        }
        let requests = [post(path, "password=wrong"), get("/"), post("/cart", "item=1")];
        assert_eq!(requests.map(|request| celwall.status(&request)), [429, 200, 200]);
    }
}
