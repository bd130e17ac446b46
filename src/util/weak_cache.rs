//! A cache that keeps nothing alive by itself, for sharing what is costly to build among those who use it.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

/// Finds a value by its key for as long as something else holds it.
pub struct WeakCache<K, V>(Mutex<Entries<K, V>>);

struct Entries<K, V> {
    map: HashMap<K, Weak<V>>,
    /// The keys of dropped values are removed when the map reaches this size, which is twice the live ones.
    prune_at: usize,
}

impl<K, V> Default for WeakCache<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Entries { map: HashMap::default(), prune_at: 0 }))
    }
}

impl<K: Eq + Hash, V> WeakCache<K, V> {
    fn lock(&self) -> MutexGuard<'_, Entries<K, V>> {
        self.0.lock()
    }

    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.lock().map.get(key)?.upgrade()
    }

    pub fn insert(&self, key: K, value: V) -> Arc<V> {
        let (mut entries, value) = (self.lock(), Arc::new(value));
        if entries.map.len() >= entries.prune_at {
            entries.map.retain(|_, value| value.strong_count() > 0);
            entries.prune_at = 2 * entries.map.len() + 16;
        }
        entries.map.insert(key, Arc::downgrade(&value));
        value
    }
}
