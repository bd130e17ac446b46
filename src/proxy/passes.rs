//! Finds out which challenge a request's client has passed.

use std::time::Duration;

use super::context::RequestContext;
use crate::challenge::{Challenge, Scope};
use crate::state::FloodStatus;

/// How long a new record takes to reach the other nodes of a fleet: one exchange with Redis on each side, and a margin.
const FLEET_DELAY: Duration = Duration::from_millis(250);

/// Reads the pass cookie and remembers its browser. Without one, it looks for that record.
pub async fn identify(ctx: &mut RequestContext<'_>) {
    if !ctx.domain.rule_set.needs_pass && ctx.request.flood == FloodStatus::Off {
        return;
    }
    let challenger = ctx.challenger();
    let state = &ctx.worker.gateway.state;
    let cookie = challenger.pass(&ctx.session.req_header().headers);
    ctx.request.pass = cookie.map(|(pass, _)| pass);
    // A host may hold a handshake's cookie while the browser has solved a captcha on another.
    if ctx.request.passed() < Some(Challenge::Captcha) {
        ctx.request.remembered_pass = challenger.recall(&ctx.facts(), state);
    }
    ctx.log.replay_details.passed = ctx.request.passed().map(Challenge::name);
    if cookie.is_some_and(|(pass, until)| challenger.remember(pass.challenge, until, Scope::Subresources, state)) {
        Box::pin(wait_for_fleet(ctx)).await;
    }
}

/// Pauses the request that made a new record. Otherwise the page's images could reach another node before the record.
pub async fn wait_for_fleet(ctx: &mut RequestContext<'_>) {
    if ctx.worker.gateway.state.is_replicated() && ctx.worker.gateway.status.is_redis_up() {
        tokio::time::sleep(FLEET_DELAY).await;
    }
}
