//! Ends a thread's queries when nobody is waiting for their results.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::Weak;

thread_local!(static CURRENT: RefCell<Option<Weak<()>>> = const { RefCell::new(None) });

/// Held by whoever waits for some queries. Dropping it interrupts them.
#[derive(Default)]
pub struct Caller(Arc<()>);

/// Restores the thread even after a panic, since the thread is reused.
struct Scope;

impl Drop for Scope {
    fn drop(&mut self) {
        CURRENT.set(None);
    }
}

impl Caller {
    /// Wraps work for another thread, so that its queries belong to this caller.
    pub fn bind<T, F: FnOnce() -> T>(&self, work: F) -> impl FnOnce() -> T + use<T, F> {
        let caller = Arc::downgrade(&self.0);
        move || {
            let _scope = Scope;
            CURRENT.set(Some(caller));
            work()
        }
    }
}

pub(super) fn has_left() -> bool {
    CURRENT.with_borrow(|caller| caller.as_ref().is_some_and(|caller| caller.strong_count() == 0))
}
