//! What requests have changed, waiting for a background thread.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

pub struct Queue<T> {
    items: Mutex<VecDeque<T>>,
    capacity: usize,
}

impl<T> Queue<T> {
    pub fn new(capacity: usize) -> Self {
        Self { items: Mutex::default(), capacity }
    }

    /// False if it is full: when its reader stalls under a flood, memory stays bounded.
    pub fn push(&self, item: T) -> bool {
        let mut items = self.items.lock().unwrap_or_else(PoisonError::into_inner);
        (items.len() < self.capacity).then(|| items.push_back(item)).is_some()
    }

    /// The oldest.
    pub fn take(&self, most: usize) -> Vec<T> {
        let mut items = self.items.lock().unwrap_or_else(PoisonError::into_inner);
        let count = items.len().min(most);
        items.drain(..count).collect()
    }
}
