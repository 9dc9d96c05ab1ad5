//! Where pods are and may come to be, the keys that a row needs for them, and the user's bounds on
//! each key. Nothing here needs a model.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use itertools::Itertools;
use wildmatch::WildMatch;

use crate::api::policy::{BalancingPolicySpec, ShareBound};
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::registry::Registry;

/// Every locality in which a pod could be: those of Nodes and pods, and those that the policy names.
/// Istio removes the endpoints of any that a row does not list.
pub fn everywhere<'a>(
    policy: &'a BalancingPolicySpec,
    pods: &'a [Pod],
    registry: &'a Registry,
) -> BTreeSet<&'a str> {
    let nodes = registry.localities.iter().map(String::as_str);
    let ready = pods.iter().filter(|pod| pod.ready);
    let pods = ready.filter_map(|pod| pod.locality.as_deref());
    let named = policy.localities.iter().map(|place| locality::spoken(&place.name));
    nodes.chain(pods).chain(named).filter(|place| locality::depth(place) > 0).collect()
}

/// A pod's locality; empty if it has none.
pub fn of_pod<'a>(policy: &'a BalancingPolicySpec, pod: &'a Pod) -> &'a str {
    let declared = declared(policy, &pod.name, pod.addresses());
    locality::spoken(declared.or(pod.locality.as_deref()).unwrap_or_default())
}

/// The locality that the policy gives to a pod of this name, or with one of these addresses.
pub fn declared<'a>(
    policy: &'a BalancingPolicySpec,
    name: &str,
    addresses: impl Iterator<Item = IpAddr> + Clone,
) -> Option<&'a str> {
    let found = policy.localities.iter().find(|locality| {
        let is_in_range = |address| locality.cidrs.iter().any(|range| range.contains(&address));
        (!name.is_empty()
            && locality.pods.iter().any(|pattern| WildMatch::new(pattern).matches(name)))
            || addresses.clone().any(is_in_range)
    });
    found.map(|locality| locality.name.as_str())
}

/// Gives each of `places` that `keys` do not cover a key of its own, with no weight. That is its
/// zone's, unless the zone `is_divided` among its subzones. Keys must not overlap, so a place that
/// is coarser than those beside it, as a Node without a zone is, gets none.
pub fn list<'a>(
    keys: &mut BTreeMap<String, u32>,
    places: impl IntoIterator<Item = &'a str>,
    is_divided: impl Fn(&str) -> bool,
) {
    for place in places.into_iter().sorted_by_key(|place| std::cmp::Reverse(locality::depth(place)))
    {
        let overlaps = |new: &str| {
            keys.keys().any(|key| locality::covers(key, new) || locality::covers(new, key))
        };
        let zone = locality::zone_key(place);
        if !overlaps(&zone) && !is_divided(&zone) {
            keys.insert(zone, 0);
        } else if !overlaps(place) && locality::depth(place) > 2 {
            keys.insert(place.to_owned(), 0);
        }
    }
}

/// Whether `bound` is about the destination `key` of the row `from` of `target`.
pub fn applies(bound: &ShareBound, target: &str, from: &str, key: &str) -> bool {
    let names = |pattern: &str, key: &str| pattern == key || locality::covers(pattern, key);
    bound.target.as_ref().is_none_or(|name| name == target)
        && bound.from.as_ref().is_none_or(|pattern| names(pattern, from))
        && names(&bound.to, key)
}

/// The least and the most that a destination may have under `spec.shares` and a `floor`.
pub fn allowed(
    policy: &BalancingPolicySpec,
    floor: u32,
    target: &str,
    from: &str,
    key: &str,
) -> (u32, u32) {
    let bounds = || policy.shares.iter().filter(|bound| applies(bound, target, from, key));
    let highest = bounds().filter_map(|bound| bound.max).fold(100, u32::min);
    (bounds().filter_map(|bound| bound.min).fold(floor.min(highest), u32::max), highest)
}
