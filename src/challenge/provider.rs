//! Third-party captchas: Turnstile, hCaptcha and reCAPTCHA. All three verify a token with the same kind of request.

use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::Semaphore;

const TIMEOUT: Duration = Duration::from_secs(5);
/// Limits the verify calls in flight, because each one blocks a thread.
static CALLS_IN_FLIGHT: Semaphore = Semaphore::const_new(64);

/// The built-in defaults for one third-party captcha.
#[derive(Clone, Copy, Debug)]
pub struct Service {
    pub script_url: &'static str,
    pub verify_url: &'static str,
    /// The CSS class of the element in which the provider's script draws its widget.
    pub widget_class: &'static str,
}

impl Service {
    pub const NAMED: [(&str, Self); 3] = [
        (
            "turnstile",
            Self {
                script_url: "https://challenges.cloudflare.com/turnstile/v0/api.js",
                verify_url: "https://challenges.cloudflare.com/turnstile/v0/siteverify",
                widget_class: "cf-turnstile",
            },
        ),
        (
            "hcaptcha",
            Self {
                script_url: "https://js.hcaptcha.com/1/api.js",
                verify_url: "https://api.hcaptcha.com/siteverify",
                widget_class: "h-captcha",
            },
        ),
        (
            "recaptcha",
            Self {
                script_url: "https://www.google.com/recaptcha/api.js",
                verify_url: "https://www.google.com/recaptcha/api/siteverify",
                widget_class: "g-recaptcha",
            },
        ),
    ];
}

/// A third-party captcha as the operator has configured it, with their keys.
#[derive(Clone, Debug)]
pub struct Provider {
    pub widget_class: &'static str,
    pub site_key: String,
    pub secret: String,
    pub script_url: String,
    pub verify_url: String,
}

#[derive(Deserialize)]
struct VerifyResponse {
    success: bool,
    #[serde(default, rename = "error-codes")]
    error_codes: Vec<String>,
}

impl Provider {
    /// Asks the provider whether the token is valid. An error is our fault or the provider's, never the visitor's.
    pub(super) async fn verify(&self, token: String, client: IpAddr) -> Result<bool, String> {
        let permit = CALLS_IN_FLIGHT.try_acquire().map_err(|_| "too many calls are waiting for it")?;
        let provider = self.clone();
        let call = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            provider.call(&token, client)
        });
        let reply: VerifyResponse =
            serde_json::from_str(&call.await.map_err(|error| error.to_string())?.map_err(|error| error.to_string())?)
                .map_err(|error| format!("its reply cannot be read: {error}"))?;
        match reply.error_codes.iter().find(|code| code.contains("secret") || *code == "internal-error") {
            Some(code) => Err(format!("it answered {code}")),
            None => Ok(reply.success),
        }
    }

    fn call(&self, token: &str, client: IpAddr) -> Result<String, ureq::Error> {
        let client = client.to_string();
        let mut form = vec![("secret", self.secret.as_str()), ("response", token), ("remoteip", &client)];
        // An hCaptcha secret covers every site of an account, so the site must be named.
        form.extend((self.widget_class == "h-captcha").then_some(("sitekey", self.site_key.as_str())));
        let request = ureq::post(&self.verify_url)
            .config()
            .timeout_global(Some(TIMEOUT))
            .http_status_as_error(false)
            .max_redirects(0);
        request.build().send_form(form)?.body_mut().with_config().limit(64 << 10).read_to_string()
    }
}
