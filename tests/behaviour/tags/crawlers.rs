//! Verifying crawlers by DNS and by published ranges, and the tags for user agents.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::PTR;
use hickory_resolver::proto::rr::{Name, RData, Record};
use serde_json::json;

use crate::support::*;

const GOOGLEBOT: &str = "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)";
const FIREFOX: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0";
/// Each row has an address, its reverse DNS name, and the address that this name resolves to.
const ZONE: [(&str, &str, &str); 9] = [
    ("192.0.2.1", "crawl-1.googlebot.com.", "192.0.2.1"),
    ("2001:db8::1", "crawl-6.GoogleBot.com.", "2001:db8::1"),
    ("192.0.2.2", "crawl-2.googlebot.com.", "192.0.2.99"),
    ("192.0.2.3", "crawl.notgooglebot.com.", "192.0.2.3"),
    ("192.0.2.4", "googlebot.com.evil.example.", "192.0.2.4"),
    ("192.0.2.5", "5.bc.googleusercontent.com.", "192.0.2.5"),
    ("192.0.2.6", "google-proxy-192-0-2-6.google.com.", "192.0.2.6"),
    ("192.0.2.7", "rate-limited-proxy-192-0-2-7.google.com.", "192.0.2.7"),
    ("192.0.2.8", "192-0-2-8.crawl.commoncrawl.org.", "192.0.2.8"),
];
const GOOGLEBOT_STATUSES: [u16; 9] = [200, 200, 403, 403, 403, 403, 403, 200, 403];

/// Serves `ZONE`, and counts the queries.
fn dns_server() -> (SocketAddr, Arc<AtomicUsize>) {
    let (socket, queries) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::<AtomicUsize>::default());
    let result = (socket.local_addr().unwrap(), queries.clone());
    std::thread::spawn(move || {
        let mut packet = [0; 1500];
        while let Ok((length, peer)) = socket.recv_from(&mut packet) {
            queries.fetch_add(1, SeqCst);
            let mut message = Message::from_vec(&packet[..length]).unwrap().into_response();
            let asked = message.queries[0].name().clone();
            for (address, name, forward) in ZONE {
                let name = Name::from_ascii(name).unwrap();
                if asked == Name::from(address.parse::<IpAddr>().unwrap()) {
                    message.add_answer(Record::from_rdata(asked.clone(), 0, RData::PTR(PTR(name))));
                } else if asked == name {
                    message.add_answer(Record::from_rdata(asked.clone(), 0, forward.parse::<IpAddr>().unwrap().into()));
                }
            }
            if message.answers.is_empty() {
                message.metadata.response_code = ResponseCode::NXDomain;
            }
            socket.send_to(&message.to_vec().unwrap(), peer).unwrap();
        }
    });
    result
}

fn config_with_dns(dns: SocketAddr, source: &str) -> String {
    format!("crawlers: {{dns_servers: '{dns}', download_ranges: false}}\n{}", blocking(source))
}

fn status_for(celwall: &Celwall, agent: &str, ip: &str) -> u16 {
    celwall.status(&get("/").header("User-Agent", agent).from(ip))
}

#[test]
fn a_crawler_is_verified_on_its_first_request_by_forward_confirmed_dns() {
    for source in ["not tags.exists('knownbot')", "not user_agent.is_known_bot"] {
        let (dns, queries) = dns_server();
        let (celwall, _origin) = Celwall::start(&config_with_dns(dns, source));
        assert_eq!((status_for(&celwall, FIREFOX, "192.0.2.1"), queries.load(SeqCst)), (403, 0));
        let statuses = || ZONE.map(|(ip, ..)| status_for(&celwall, GOOGLEBOT, ip));
        assert_eq!(statuses(), GOOGLEBOT_STATUSES);
        assert_eq!(status_for(&celwall, GOOGLEBOT, "192.0.2.200"), 403);
        assert_eq!(status_for(&celwall, "bingbot/2.0", "192.0.2.1"), 403);
        let asked = queries.load(SeqCst);
        assert_eq!((statuses(), queries.load(SeqCst)), (GOOGLEBOT_STATUSES, asked));
    }
}

#[test]
fn dns_is_not_asked_unless_a_rule_needs_it() {
    let (dns, queries) = dns_server();
    let (celwall, _origin) = Celwall::start(&config_with_dns(dns, "tags.exists('aicrawler')"));
    assert_eq!((status_for(&celwall, GOOGLEBOT, "192.0.2.1"), queries.load(SeqCst)), (200, 0));
}

#[test]
fn a_dns_timeout_verifies_no_crawler() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (celwall, _origin) =
        Celwall::start(&config_with_dns(silent.local_addr().unwrap(), "not user_agent.is_known_bot"));
    assert_eq!(status_for(&celwall, GOOGLEBOT, "192.0.2.1"), 403);
}

#[test]
fn published_ranges_verify_their_own_crawler_alone() {
    let ranges = json!({"creationTime": "2026-01-01", "prefixes": [{"ipv4Prefix": "198.51.100.0/28"}, {"ipv6Prefix": "2001:db8:5::/48"}]});
    let publisher = Origin::replying(move |_| origin::response(200, "", ranges.to_string()));
    let lists = format!("lists: {{gptbot: {{url: '{}/gptbot.json'}}}}\n", publisher.url());
    let (celwall, _origin) = Celwall::start(&(config_with_dns(dns_server().0, "not tags.exists('knownbot')") + &lists));
    assert_eq!(
        ["198.51.100.7", "2001:db8:5::1", "198.51.100.17"].map(|ip| status_for(&celwall, "GPTBot/1.2", ip)),
        [200, 200, 403]
    );
    assert_eq!(
        [FIREFOX, GOOGLEBOT, "ClaudeBot/1.0"].map(|agent| status_for(&celwall, agent, "198.51.100.7")),
        [403; 3]
    );
}

#[test]
fn either_ranges_or_dns_verify_a_crawler_that_has_both() {
    let lists = "lists: {ccbot: ['2001:db8:5::/48'], amazonbot: [198.51.100.0/28]}";
    let (celwall, _origin) = Celwall::start(&(config_with_dns(dns_server().0, "not tags.exists('knownbot')") + lists));
    assert_eq!(
        ["192.0.2.8", "2001:db8:5::1", "192.0.2.7"].map(|ip| status_for(&celwall, "CCBot/2.0", ip)),
        [200, 200, 403]
    );
    assert_eq!(["Amazonbot/0.1", "Amzn-User/0.1"].map(|agent| status_for(&celwall, agent, "198.51.100.7")), [200; 2]);
}

#[test]
fn user_agents_get_their_tags() {
    let source = "true or tags.any(['headlessbrowser', 'vulnerabilityscanner', 'uag', 'aicrawler'])";
    let (celwall, _origin) = Celwall::start(&blocking(source));
    let cases: [(&str, &[&str]); 11] = [
        (FIREFOX, &[]),
        (GOOGLEBOT, &[]),
        ("curl/8.5.0", &[]),
        (
            "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 HeadlessChrome/140.0.0.0 Safari/537.36",
            &["headlessbrowser"],
        ),
        ("Mozilla/5.00 (Nikto/2.5.0)", &["vulnerabilityscanner"]),
        ("Mozilla/5.0 (compatible; Nmap Scripting Engine)", &["vulnerabilityscanner"]),
        ("Mozilla/5.0 (compatible; Let's Encrypt validation server)", &[]),
        ("Mozilla/5.0 AppleWebKit/537.36 (compatible; PerplexityBot/1.0)", &["aicrawler"]),
        ("", &["uag"]),
        ("-", &["uag"]),
        ("User-Agent: Mozilla/5.0", &["uag"]),
    ];
    for (number, (agent, tags)) in cases.into_iter().enumerate() {
        status_for(&celwall, agent, "192.0.2.1");
        assert_eq!(celwall.events(number + 1)[number]["tags"], json!(tags), "{agent}");
    }
}
