//! The two containers that the event loop lives on.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::{Index, IndexMut};

/// Items that come out in the order of their times.
#[derive(Debug, Clone)]
pub(super) struct Agenda<T>(BinaryHeap<Entry<T>>);

#[derive(Debug, Clone)]
struct Entry<T> {
    /// The bits of a float that is not negative sort as the float does.
    time: u64,
    item: T,
}

impl<T> Agenda<T> {
    pub fn new() -> Self {
        Self(BinaryHeap::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, time: f64, item: T) {
        debug_assert!(time.is_sign_positive());
        self.0.push(Entry { time: time.to_bits(), item });
    }

    pub fn next_time(&self) -> Option<f64> {
        self.0.peek().map(|entry| f64::from_bits(entry.time))
    }

    /// Takes the earliest item, unless its time is past `limit`.
    pub fn pop_until(&mut self, limit: f64) -> Option<(f64, T)> {
        let time = self.next_time().filter(|&time| time <= limit)?;
        self.0.pop().map(|entry| (time, entry.item))
    }
}

impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.time.cmp(&self.time)
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.time == other.time
    }
}

impl<T> Eq for Entry<T> {}

/// Values under small keys, which are reused.
#[derive(Debug, Clone)]
pub(super) struct Slots<T> {
    values: Vec<Option<T>>,
    free: Vec<usize>,
}

const TAKEN: &str = "a key is not used after its value is removed";

impl<T> Slots<T> {
    pub fn new() -> Self {
        Self { values: Vec::new(), free: Vec::new() }
    }

    pub fn insert(&mut self, value: T) -> usize {
        let key = self.free.pop().unwrap_or_else(|| {
            self.values.push(None);
            self.values.len() - 1
        });
        self.values[key] = Some(value);
        key
    }

    pub fn remove(&mut self, key: usize) -> T {
        self.free.push(key);
        self.values[key].take().expect(TAKEN)
    }

    pub fn get(&self, key: usize) -> Option<&T> {
        self.values[key].as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.values.iter().flatten()
    }
}

impl<T> Index<usize> for Slots<T> {
    type Output = T;

    fn index(&self, key: usize) -> &T {
        self.values[key].as_ref().expect(TAKEN)
    }
}

impl<T> IndexMut<usize> for Slots<T> {
    fn index_mut(&mut self, key: usize) -> &mut T {
        self.values[key].as_mut().expect(TAKEN)
    }
}
