//! Holds back a request while too many of its client's password guesses are unanswered.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::abort::{Abort, ErrorPage};
use super::context::RequestContext;
use super::enforce::enforce;
use crate::engine::Admission;
use crate::pages::Page;

/// A place comes free by an answer, by time passing, or through another node's count, so a waiting request polls.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Returns once the request may go on. It is called before the head is forwarded, and again before the last byte of a
/// streamed body, since a client could otherwise open its requests one by one and complete them together.
pub async fn wait_for_turn(ctx: &mut RequestContext<'_>) -> Result<(), Abort> {
    if !ctx.transaction.awaits_status() {
        return Ok(());
    }
    Box::pin(async {
        let deadline = Instant::now() + ctx.settings().limits.origin_timeout;
        let mut pause = FIRST_PAUSE;
        loop {
            match ctx.admit() {
                Admission::Admitted => return Ok(()),
                Admission::Reevaluate => {
                    let verdict = ctx.reevaluate_access(true);
                    enforce(ctx, verdict).await?;
                }
                Admission::Wait if Instant::now() >= deadline => {
                    let page = ErrorPage { retry_after: Some(RETRY_AFTER), ..ErrorPage::new(429, Page::RateLimited) };
                    return Err(Abort::ErrorPage(page));
                }
                Admission::Wait => {
                    sleep(pause).await;
                    pause = MAX_PAUSE.min(pause * 2);
                }
            }
        }
    })
    .await
}
