//! Carries out a verdict.

use super::abort::{Abort, ErrorPage};
use super::context::RequestContext;
use super::{local_response, report};
use crate::engine::Verdict;
use crate::expr::Phase;
use crate::facts::pass::Challenge;
use crate::rule::Action;

/// Logs what a phase's rules found, and applies their actions unless the domain is only monitored.
pub async fn enforce<'a>(ctx: &mut RequestContext<'a>, verdict: Option<Verdict<'a>>) -> Result<(), Abort> {
    let Some(verdict) = verdict else { return Ok(()) };
    report::log_verdict(ctx, &verdict);
    if !ctx.domain.rule_set.is_enforced() {
        return Ok(());
    }
    if verdict.revokes_edit {
        return Err(Abort::bad_request(400, "a field near the end of the body contradicts the start of the request"));
    }
    let retry_after = verdict.decision.map(|decision| decision.retry_after).unwrap_or_default();
    for rule in verdict.matches() {
        // There is no `_` arm, so that a new action cannot be forwarded by accident.
        match &rule.action {
            // The engine has already done all that these ask for.
            Action::Allow | Action::Monitor | Action::Tag(_) => {}
            Action::Headers(edit) if verdict.phase == Phase::Access => ctx.request_edits.push(edit),
            Action::Headers(edit) => ctx.response_edits.push(edit),
            Action::Redact(redaction) => ctx.redactions.push(redaction),
            Action::Block { status, .. } => return Err(Abort::ErrorPage(ErrorPage::block(rule, *status, retry_after))),
            Action::Captcha => return Box::pin(challenge(ctx, Challenge::Captcha, verdict.phase)).await,
            Action::Handshake => return Box::pin(challenge(ctx, Challenge::Handshake, verdict.phase)).await,
        }
    }
    Ok(())
}

async fn challenge(ctx: &mut RequestContext<'_>, challenge: Challenge, phase: Phase) -> Result<(), Abort> {
    Err(Abort::Respond(local_response::challenge_page(ctx, challenge, phase).await?))
}
