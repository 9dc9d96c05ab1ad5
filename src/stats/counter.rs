//! Counting by key, in an order that does not depend on the hasher.

use std::hash::Hash;

use foldhash::HashMap;

/// Numbers distinct keys in order of first appearance, and counts them.
pub(crate) struct Counter<K> {
    pub positions: HashMap<K, usize>,
    pub counted: Vec<(K, usize)>,
}

impl<K: Clone + Eq + Hash> Counter<K> {
    pub fn new() -> Self {
        Self { positions: HashMap::default(), counted: Vec::new() }
    }

    pub fn add(&mut self, key: K) -> usize {
        let position = *self.positions.entry(key).or_insert_with_key(|key| {
            self.counted.push((key.clone(), 0));
            self.counted.len() - 1
        });
        self.counted[position].1 += 1;
        position
    }
}
