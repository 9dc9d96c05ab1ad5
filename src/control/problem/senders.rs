//! Which proxy chooses where each link's calls go: the caller's own, or the callee's waypoint.

use std::collections::BTreeMap;

use super::inventory::Inventory;
use crate::fit::Fit;
use crate::mesh::reach::{Caller, Proxy};
use crate::mesh::target::Labels;

/// The proxies of one locality that send some of a link's calls.
#[derive(Debug, Clone)]
pub struct Sender<'a> {
    pub locality: &'a str,
    proxy: Proxy,
    namespace: &'a str,
    /// A pod of the roster that has their labels, if there is one.
    pod: Option<usize>,
    /// The part of the calls to each pool that they sent, where it is not `usual_part`.
    parts: BTreeMap<usize, f64>,
    usual_part: f64,
}

impl Sender<'_> {
    /// The part of the link's calls to `pool` that they sent.
    pub fn part_of(&self, pool: usize) -> f64 {
        self.parts.get(&pool).copied().unwrap_or(self.usual_part)
    }
}

/// Finds the senders of links.
pub struct Senders<'a> {
    fit: &'a Fit,
    inventory: &'a Inventory<'a>,
}

impl<'a> Senders<'a> {
    pub fn new(fit: &'a Fit, inventory: &'a Inventory<'a>) -> Self {
        Self { fit, inventory }
    }

    /// Those of the calls that `link` makes to `host`. There is at least one.
    pub fn of(&self, link: usize, _host: &str) -> Vec<Sender<'a>> {
        vec![self.own(link)]
    }

    fn own(&self, link: usize) -> Sender<'a> {
        let Inventory { traffic, usage, known, .. } = self.inventory;
        let caller = &self.fit.pools[self.fit.links[link].from];
        // A pool that this window does not show is like the others of its service.
        let alike = self.fit.pools.iter().filter(|pool| pool.service == caller.service);
        let pod = caller.members.iter().chain(alike.flat_map(|pool| &pool.members)).next().copied();
        let namespace = |pod: usize| match (known[pod], traffic.roster.pods[pod].namespace) {
            (Some(known), _) => &known.namespace,
            (None, reported) => reported,
        };
        Sender {
            locality: &caller.site.locality,
            proxy: pod.map(|pod| usage.proxy(pod, known[pod])).unwrap_or_default(),
            namespace: pod.map(namespace).unwrap_or_default(),
            pod,
            parts: BTreeMap::new(),
            usual_part: 1.0,
        }
    }

    /// Puts a `question` about `sender` as Istio sees it.
    pub fn ask<T>(&self, sender: &Sender, question: impl FnOnce(Caller) -> T) -> T {
        let has_labels = |selector: &Labels| {
            let has = |pod| self.inventory.has_labels(pod, sender.locality, selector);
            selector.is_empty() || sender.pod.is_some_and(has)
        };
        question(Caller {
            proxy: sender.proxy,
            namespace: sender.namespace,
            has_labels: &has_labels,
        })
    }
}
