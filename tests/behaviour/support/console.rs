//! Drives the console in a browser.

use serde_json::json;

use super::browser::Browser;
use super::{Celwall, wait_for};

pub fn signed_in(celwall: &Celwall) -> Browser {
    let browser = Browser::open();
    browser.visit(&format!("http://{}/#token={}", celwall.admin, celwall.api().token));
    browser.wait_for_text("Top rules");
    browser
}

pub fn open(browser: &Browser, view: &str, text: &str) {
    browser.click(&format!("header nav a[href='#/{view}']"));
    browser.wait_for_text(text);
}

pub fn replace(browser: &Browser, selector: &str, text: &str) {
    browser.eval(&format!("document.querySelector({}).value = ''", json!(selector)));
    browser.type_into(selector, text);
}

pub fn use_a_phone(browser: &Browser) {
    browser.devtools(
        "Emulation.setDeviceMetricsOverride",
        json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false}),
    );
}

/// Checks that the only image is the logo, so no text became markup, and that nothing is wider than the window.
#[track_caller]
pub fn assert_harmless(browser: &Browser) {
    let state = browser.eval("[document.images.length, document.documentElement.scrollWidth <= innerWidth]");
    assert_eq!(state, json!([1, true]));
}

pub fn wait_for_events(celwall: &Celwall, count: usize) {
    wait_for("the events", || {
        (celwall.api().get("/console/api/events").as_array().unwrap().len() == count).then_some(())
    });
}
