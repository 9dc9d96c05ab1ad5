//! One account of each request.
//!
//! A sidecar may log a request and trace it too, and the application may trace it again. Counters
//! keep no ids to match these by, but each is an account of all that one pod served, or sent to one
//! service. So the best account is taken whole, and the others are dropped.

use foldhash::HashMap;

use super::key::{Key, Side};
use super::series::Count;
use crate::telemetry::{Name, Names, Reporter, Signal};

/// The series that are left when each pod has one account of each thing that it did.
pub fn best_accounts(
    mut series: HashMap<Key, Vec<Count>>,
    names: &Names,
) -> HashMap<Key, Vec<Count>> {
    let pods = Pods::of(series.keys().map(|key| &key.reporter));
    // An application calls `cart` what its sidecar calls `cart.shop.svc.cluster.local`.
    let subject = |key: &Key| (pods.identify(&key.reporter), names[key.host].split('.').next());
    let mut requests: HashMap<_, f64> = HashMap::default();
    for (key, counts) in &series {
        let all: Count = counts.iter().sum();
        *requests.entry((subject(key), Account::of(key))).or_default() += f64::from(all.requests);
    }
    let mut best = HashMap::default();
    for ((subject, account), requests) in requests {
        let rated = (requests * account.merit(), account);
        let best = best.entry(subject).or_insert(rated);
        if rated > *best {
            *best = rated;
        }
    }
    series.retain(|key, _| best[&subject(key)].1 == Account::of(key));
    series
}

/// One way in which a pod's requests are reported.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Hash)]
struct Account {
    signal: Signal,
    proxied: bool,
    side: Side,
    service: Name,
}

impl Account {
    fn of(key: &Key) -> Self {
        let Key { signal, proxied, side, reporter, .. } = *key;
        Self { signal, proxied, side, service: reporter.service }
    }

    /// What its requests are worth. Of two accounts that are about as full, the one that tells more
    /// must always win, or the choice would follow whichever was flushed last.
    fn merit(self) -> f64 {
        let tells_more = [self.signal == Signal::Log, self.proxied, self.side == Side::Sent];
        let factors = tells_more.into_iter().zip([2.0, 1.5, 1.2]);
        factors.filter_map(|(holds, factor)| holds.then_some(factor)).product()
    }
}

/// Which reporters are one pod: a log line may have only its address, and an application's span
/// only its name.
#[derive(Default)]
struct Pods {
    names: HashMap<Name, Name>,
    namespaces: HashMap<Name, Name>,
}

impl Pods {
    fn of<'a>(reporters: impl Iterator<Item = &'a Reporter>) -> Self {
        let mut pods = Self::default();
        let note = |known: &mut HashMap<Name, Name>, of: Name, name: Name| {
            if !of.is_none() && !name.is_none() {
                known.entry(of).and_modify(|first| *first = name.min(*first)).or_insert(name);
            }
        };
        for reporter in reporters {
            note(&mut pods.names, reporter.address, reporter.pod);
            note(&mut pods.namespaces, reporter.pod, reporter.namespace);
        }
        pods
    }

    /// A namespace, and the most particular name that is known in it.
    fn identify(&self, reporter: &Reporter) -> (Name, Name) {
        let known = |known: &HashMap<Name, Name>, of| known.get(&of).copied().unwrap_or_default();
        let pod = reporter.pod.or(known(&self.names, reporter.address));
        let namespace = reporter.namespace.or(known(&self.namespaces, pod));
        (namespace, pod.or(reporter.address).or(reporter.service))
    }
}
