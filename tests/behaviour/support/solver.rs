//! Does what the challenge page's script does. Knowing the signing key, it can also read a captcha.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::message::Message;
use super::{Request, post};

pub const KEY: &str = "a signing key that only the tests use";

pub fn setup_of(page: &Message) -> Value {
    let text = page.text();
    serde_json::from_str(
        text.split_once("id=\"celwall-setup\">").expect("not a challenge page").1.split_once("</script>").unwrap().0,
    )
    .unwrap()
}

fn seed(ticket: &Value) -> [u8; 16] {
    u128::from_str_radix(ticket["seed"].as_str().unwrap(), 16).unwrap().to_be_bytes()
}

pub fn sign(parts: &[&[u8]]) -> Vec<u8> {
    let mut mac = Hmac::<Sha256>::new_from_slice(KEY.as_bytes()).unwrap();
    parts.iter().for_each(|part| mac.update(&[&(part.len() as u64).to_be_bytes()[..], part].concat()));
    mac.finalize().into_bytes().to_vec()
}

pub fn captcha_text(token: &Value) -> String {
    let id = &BASE64.decode(token.as_str().unwrap()).unwrap()[10..26];
    sign(&[b"captcha-text-v1", id])[..6]
        .iter()
        .map(|byte| b"2345679HKLMRUWXY"[usize::from(byte % 16)] as char)
        .collect()
}

pub fn solution(ticket: &Value) -> Value {
    let is_solved = |puzzle: u32, nonce: u32| {
        let hash = Sha256::digest([&seed(ticket)[..], &puzzle.to_be_bytes(), &nonce.to_be_bytes()].concat());
        u64::from(u32::from_be_bytes(hash[..4].try_into().unwrap()).leading_zeros()) >= ticket["bits"].as_u64().unwrap()
    };
    let nonces: Vec<_> = (0..ticket["puzzles"].as_u64().unwrap() as u32)
        .map(|puzzle| (0..u32::MAX).find(|&nonce| is_solved(puzzle, nonce)))
        .collect();
    json!({"token": ticket["token"], "nonces": nonces, "answer": captcha_text(&ticket["token"]), "fingerprint": "a test"})
}

pub fn verify(solution: &Value) -> Request {
    post("/.celwall/verify", solution.to_string())
}

/// `name=value` of the cookie that a response sets.
#[track_caller]
pub fn cookie_of(response: &Message) -> String {
    response
        .header("set-cookie")
        .unwrap_or_else(|| panic!("no cookie: {}", response.text()))
        .split(';')
        .next()
        .unwrap()
        .to_owned()
}
