//! Checks the admin token.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::error::ApiError;
use crate::control::ControlPlane;

/// Checks a request's token against the configuration in force, so that a reload can change the token.
pub struct Authenticator {
    pub control: Arc<ControlPlane>,
    /// The token that is expected while the configuration sets none.
    pub generated_token: String,
}

/// Middleware that answers 401 to a request without the admin token.
pub async fn require_token(
    State(authenticator): State<Arc<Authenticator>>,
    request: Request,
) -> Result<Request, ApiError> {
    authenticator.check(request.headers())?;
    Ok(request)
}

impl Authenticator {
    fn check(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let credentials =
            headers.get(AUTHORIZATION).and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '));
        let offered = credentials
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("apikey") || scheme.eq_ignore_ascii_case("bearer"));
        let config = self.control.gateway.config();
        let expected = config.settings.admin.token.as_ref().unwrap_or(&self.generated_token);
        // Both are hashed first, so that the time taken does not even reveal the token's length.
        match offered {
            Some((_, token)) if Sha256::digest(token.trim())[..].ct_eq(&Sha256::digest(expected)[..]).into() => Ok(()),
            Some(_) => Err(ApiError::new(StatusCode::UNAUTHORIZED, "The token is not valid.")),
            None => {
                Err(ApiError::new(StatusCode::UNAUTHORIZED, "Send the admin token as `Authorization: APIKey TOKEN`."))
            }
        }
    }
}
