//! The share of each namespace's traces that thinning keeps.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::model::root::bisect;
use crate::telemetry::{Kind, Record, ServiceName, Window};

/// Senders can make up namespaces, so those are told apart by this many digests only.
const OWNERS: u64 = 1024;
/// What a share is multiplied by in each second that has room.
const RECOVERY: f64 = 1.1;

/// The namespace that a record is charged to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner(u16);

impl Owner {
    pub fn named(namespace: &str) -> Self {
        Self((FixedState::default().hash_one(namespace) % OWNERS) as u16)
    }

    /// Both ends' records of a call belong to its callee, so a shared gateway passes on no noise.
    pub fn of(record: &Record, window: &Window) -> Self {
        let (names, reporter) = (&window.names, window.reporter(record.reporter));
        let called = ServiceName::of_host(&names[record.host]).map(|service| service.namespace);
        let of_service = || Some(names[reporter.service].rsplit_once('.')?.1);
        let own =
            Some(&names[reporter.namespace]).filter(|own| !own.is_empty()).or_else(of_service);
        let owner = if record.kind == Kind::Server { own.or(called) } else { called.or(own) };
        Self::named(owner.unwrap_or_default())
    }
}

/// Only the owners that are thinned are listed.
#[derive(Debug, Clone, Default)]
pub struct Shares(BTreeMap<Owner, f64>);

impl Shares {
    pub fn is_whole(&self) -> bool {
        self.0.is_empty()
    }

    /// The share kept of the traces that are like `record`.
    pub fn of(&self, record: &Record, window: &Window) -> f64 {
        if self.is_whole() { 1.0 } else { *self.0.get(&Owner::of(record, window)).unwrap_or(&1.0) }
    }

    /// The least among `owners`, or among all.
    pub fn least(&self, owners: Option<&BTreeSet<Owner>>) -> f64 {
        let asked = self.0.iter().filter(|(owner, _)| owners.is_none_or(|it| it.contains(owner)));
        asked.fold(1.0, |least, (_, &share)| least.min(share))
    }

    /// Makes room at the cost of those who have `held` most: each is cut down to one level.
    pub fn thin(&mut self, held: &BTreeMap<Owner, f64>) {
        let under = |level: f64| held.values().map(|held| held.min(level)).sum::<f64>();
        let total = under(f64::INFINITY);
        let level = bisect(0.0..total, |level| under(level) >= Window::thinner(1.0) * total);
        for (&owner, held) in held.iter().filter(|(_, held)| **held > level) {
            let share = self.0.entry(owner).or_insert(1.0);
            *share = if Window::thinner(*share) > 0.0 { *share * level / held } else { 0.0 };
        }
    }

    /// Keeps no more than `other` does. Tells whether that is less than before.
    pub fn lower_to(&mut self, other: &Self) -> bool {
        let mut is_lower = false;
        for (&owner, &share) in &other.0 {
            let own = self.0.entry(owner).or_insert(1.0);
            is_lower |= share < *own;
            *own = own.min(share);
        }
        is_lower
    }

    /// Keeps a little more of everything.
    pub fn recover(&mut self) {
        self.0.retain(|_, share| {
            *share = (*share * RECOVERY).max(1e-4);
            *share < 1.0
        });
    }
}
