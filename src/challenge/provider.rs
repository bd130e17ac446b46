//! Third-party captchas: Turnstile, hCaptcha and reCAPTCHA. All three verify a token with the same kind of request.

use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;
use strum::IntoStaticStr;
use tokio::sync::Semaphore;

use super::settings::Provider;

const TIMEOUT: Duration = Duration::from_secs(5);
/// Limits the verify calls in flight, because each one blocks a thread.
static CALLS_IN_FLIGHT: Semaphore = Semaphore::const_new(64);

/// The codes with which the providers blame the visitor's token. Any other is the site's problem, or the provider's.
const VISITOR_ERRORS: [&str; 7] = [
    "missing-input-response",
    "invalid-input-response",
    "timeout-or-duplicate",
    "expired-input-response",
    "already-seen-response",
    "invalid-or-already-seen-response",
    "browser-error",
];
/// How much of the provider's own words goes into the log.
const MAX_QUOTED: usize = 200;

/// The built-in defaults for one third-party captcha.
#[derive(Clone, Copy, Debug, Default)]
pub struct Service {
    pub script_url: &'static str,
    pub verify_url: &'static str,
    /// The CSS class of the element in which the provider's script draws its widget.
    pub widget_class: &'static str,
    /// The secret that the provider publishes for trying it out. Its replies name a made-up host.
    pub test_secret: &'static str,
}

impl Service {
    pub const NAMED: [(&str, Self); 3] = [
        (
            "turnstile",
            Self {
                script_url: "https://challenges.cloudflare.com/turnstile/v0/api.js",
                verify_url: "https://challenges.cloudflare.com/turnstile/v0/siteverify",
                widget_class: "cf-turnstile",
                test_secret: "1x0000000000000000000000000000000AA",
            },
        ),
        (
            "hcaptcha",
            Self {
                script_url: "https://js.hcaptcha.com/1/api.js",
                verify_url: "https://api.hcaptcha.com/siteverify",
                widget_class: "h-captcha",
                test_secret: "0x0000000000000000000000000000000000000000",
            },
        ),
        (
            "recaptcha",
            Self {
                script_url: "https://www.google.com/recaptcha/api.js",
                verify_url: "https://www.google.com/recaptcha/api/siteverify",
                widget_class: "g-recaptcha",
                test_secret: "6LeIxAcTAAAAAGG-vFI1TnRWxMZNFuojJ4WifJWe",
            },
        ),
    ];
}

/// Why a token could not be confirmed, other than that it is wrong.
#[derive(Clone, Copy, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    /// The account's quota or rate limit is used up.
    Quota,
    /// The secret or the site key is wrong.
    Keys,
    /// The token was earned on another site.
    Hostname,
    /// The provider cannot be reached, has failed, or has answered with something unknown.
    Unavailable,
}

impl Fault {
    /// reCAPTCHA reports its quota with a sentence in place of a code.
    fn of_code(code: &str) -> Self {
        let mentions = |words: &[&str]| words.iter().any(|word| code.to_ascii_lowercase().contains(word));
        if mentions(&["quota", "rate-limit", "billing"]) {
            Self::Quota
        } else if mentions(&["secret", "key", "widget-id", "dummy"]) {
            Self::Keys
        } else {
            Self::Unavailable
        }
    }
}

/// A fault, with the details for the log.
type Failure = (Fault, String);

#[derive(Deserialize)]
struct VerifyResponse {
    success: bool,
    hostname: Option<String>,
    #[serde(rename = "error-codes")]
    error_codes: Option<Vec<String>>,
}

fn unavailable(error: impl ToString) -> Failure {
    (Fault::Unavailable, error.to_string())
}

impl Provider {
    /// Asks the provider whether the token is valid, and was earned on `host`.
    pub(super) async fn verify(&self, token: String, client: IpAddr, host: &str) -> Result<bool, Failure> {
        let permit = CALLS_IN_FLIGHT
            .try_acquire()
            .map_err(|_| unavailable("too many requests to the provider are already in progress"))?;
        let provider = self.clone();
        let call = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            provider.call(&token, client)
        });
        let (status, body) = call.await.map_err(unavailable)?.map_err(unavailable)?;
        self.interpret(status, &body, host)
    }

    fn interpret(&self, status: u16, body: &str, host: &str) -> Result<bool, Failure> {
        if status == 429 {
            return Err((Fault::Quota, "the provider responded with status 429".into()));
        }
        let reply: VerifyResponse = serde_json::from_str(body).map_err(|_| {
            unavailable(format!("the provider responded with status {status} and no verification result"))
        })?;
        // This comes before `success`, which reCAPTCHA sets without checking the token once the quota is used up.
        let codes = reply.error_codes.unwrap_or_default();
        if let Some(code) = codes.iter().find(|code| !VISITOR_ERRORS.contains(&code.as_str())) {
            return Err((Fault::of_code(code), format!("the provider returned the error {code:.MAX_QUOTED$}")));
        }
        // Turnstile may blame a token with status 400.
        if status != 200 && (codes.is_empty() || status != 400) {
            return Err(unavailable(format!("the provider responded with status {status}")));
        }
        let earned_on = reply.hostname.unwrap_or_default();
        if reply.success && !self.is_right_host(&earned_on, host) {
            return Err((
                Fault::Hostname,
                format!("the token was issued for `{earned_on:.MAX_QUOTED$}`, not for `{host}`"),
            ));
        }
        Ok(reply.success)
    }

    fn is_hcaptcha(&self) -> bool {
        self.service.widget_class == "h-captcha"
    }

    fn is_right_host(&self, earned_on: &str, host: &str) -> bool {
        // hCaptcha does not always give the host. It has checked our site key instead.
        earned_on.trim_end_matches('.').eq_ignore_ascii_case(host)
            || self.is_hcaptcha() && matches!(earned_on, "" | "not-provided")
            || self.secret == self.service.test_secret
    }

    /// Gives the reply's status and body.
    fn call(&self, token: &str, client: IpAddr) -> Result<(u16, String), ureq::Error> {
        let client = client.to_string();
        let mut form = vec![("secret", self.secret.as_str()), ("response", token), ("remoteip", &client)];
        // An hCaptcha secret covers every site of an account, so the site must be named.
        form.extend(self.is_hcaptcha().then_some(("sitekey", self.site_key.as_str())));
        let request = crate::util::http_client::AGENT
            .post(self.verify_url.as_deref().unwrap_or(self.service.verify_url))
            .config()
            .timeout_global(Some(TIMEOUT))
            .max_redirects(0);
        let mut reply = request.build().send_form(form)?;
        Ok((reply.status().as_u16(), reply.body_mut().with_config().limit(64 << 10).read_to_string()?))
    }
}
