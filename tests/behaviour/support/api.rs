//! A client of the management API.

use std::fs;
use std::net::SocketAddr;

use serde_json::{Value, json};

use super::message::Message;
use super::{Celwall, Connection, Request, request};

pub const ADVANCED: &str = "/waap/v1/domains/1/advanced-rules";
pub const CUSTOM: &str = "/waap/v1/domains/1/custom-rules";
pub const FIREWALL: &str = "/waap/v1/domains/1/firewall-rules";

/// A client of the management API, with the generated token.
#[derive(Clone)]
pub struct Api {
    pub address: SocketAddr,
    pub token: String,
}

/// A new rule that blocks one path.
pub fn blocking_path(path: &str) -> Value {
    json!({"name": "Under test", "enabled": true, "source": format!("request.path == '{path}'"), "action": {"block": {}}})
}

impl Celwall {
    pub fn api(&self) -> Api {
        let token = fs::read_to_string(self.folder.path("celwall-data/admin.token")).unwrap();
        Api { address: self.admin, token: token.trim().to_owned() }
    }
}

impl Api {
    pub fn request(&self, method: &str, path: &str, body: &Value) -> Request {
        let request = request(method, path).header("Authorization", &format!("APIKey {}", self.token));
        if body.is_null() { request } else { request.body(body.to_string()) }
    }

    pub fn call(&self, method: &str, path: &str, body: &Value) -> Message {
        Connection::open(self.address).send(&self.request(method, path, body))
    }

    #[track_caller]
    pub fn expect(&self, status: u16, method: &str, path: &str, body: &Value) -> Value {
        let reply = self.call(method, path, body);
        assert_eq!(reply.status(), status, "{method} {path} {body}: {}", reply.text());
        if status >= 400 {
            assert_eq!(reply.header("content-type"), Some("application/problem+json"));
            assert_eq!(reply.json()["status"], status);
        }
        if status == 204 { Value::Null } else { reply.json() }
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.expect(200, "GET", path, &Value::Null)
    }

    /// Creates a rule, and returns its path.
    #[track_caller]
    pub fn create(&self, collection: &str, rule: &Value) -> String {
        format!("{collection}/{}", self.expect(201, "POST", collection, rule)["id"])
    }

    /// One field of each result of a list.
    #[track_caller]
    pub fn column(&self, path: &str, field: &str) -> Value {
        self.get(path)["results"].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
    }
}
