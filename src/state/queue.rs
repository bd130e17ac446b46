//! The queue through which requests hand their changes to a background thread.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// A bounded first-in, first-out queue that threads can share.
pub struct Queue<T> {
    items: Mutex<VecDeque<T>>,
    capacity: usize,
}

impl<T> Queue<T> {
    pub fn new(capacity: usize) -> Self {
        Self { items: Mutex::default(), capacity }
    }

    /// Gives false if the queue is full. That keeps memory bounded when the reader stalls during a flood.
    pub fn push(&self, item: T) -> bool {
        let mut items = self.items.lock();
        (items.len() < self.capacity).then(|| items.push_back(item)).is_some()
    }

    pub fn retain(&self, keep: impl FnMut(&T) -> bool) {
        self.items.lock().retain(keep);
    }

    /// Removes and gives up to `max` of the oldest items.
    pub fn take(&self, max: usize) -> Vec<T> {
        let mut items = self.items.lock();
        let count = items.len().min(max);
        items.drain(..count).collect()
    }
}
