//! What is wrong with a window's telemetry, and which services cannot be steered by it.

use itertools::Itertools;

use super::inventory::Inventory;
use crate::fit::{self, Bearing, Finding, Fit, UNREPORTED_SHARE, Unreported};
use crate::units;

/// The findings of `inspect`, as they bear on a decision. Services are positions in the roster.
#[derive(Debug, Clone)]
pub struct Flaws {
    findings: Vec<Finding>,
    /// For each service, why the calls to it must keep their split.
    bars: Vec<Option<String>>,
    /// For each target, the callers of its host that do not report, if they are many.
    missing_callers: Vec<Option<String>>,
}

impl Flaws {
    pub fn new(findings: Vec<Finding>, fit: &Fit, inventory: &Inventory) -> Self {
        let callees = callees(fit, inventory.traffic.roster.services.len());
        let scopes = fit.scopes.iter().flat_map(|scope| &scope.nodes);
        let watched = scopes.map(|&node| fit.pools[fit.application.nodes[node].pool].service);
        let is_watched = reached(&callees, watched);
        let mut bars = vec![None; callees.len()];
        for finding in &findings {
            let sources = match &finding.bearing {
                Bearing::Misleads(services) | Bearing::Voids(services) => services.clone(),
                Bearing::Breaks(breaks) => {
                    breaks.iter().filter(|&&(from, _)| is_watched[from]).map(|it| it.1).collect()
                }
                Bearing::None | Bearing::Noted | Bearing::Weakens(_) => continue,
            };
            for service in reached(&callees, sources).into_iter().positions(|is| is) {
                bars[service].get_or_insert_with(|| finding.clause());
            }
        }
        Self { findings, bars, missing_callers: missing_callers(inventory) }
    }

    /// Why the calls to `service` must keep their split, if they must.
    pub fn bar(&self, service: usize) -> Option<&str> {
        self.bars[service].as_deref()
    }

    /// The same for the calls through the target at `position`, whose row would move callers that
    /// the model does not have.
    pub fn missing_callers(&self, position: usize) -> Option<&str> {
        self.missing_callers[position].as_deref()
    }

    /// Whether not even the failures and silences of `service` can be believed.
    pub fn voids(&self, service: usize) -> bool {
        let voids =
            |it: &Finding| matches!(&it.bearing, Bearing::Voids(of) if of.contains(&service));
        self.findings.iter().any(voids)
    }

    /// A clause for each finding, but for rough figures of services that do not `matter`.
    pub fn warnings(&self, matters: impl Fn(usize) -> bool) -> impl Iterator<Item = String> {
        let bears = move |finding: &&Finding| match &finding.bearing {
            Bearing::None => false,
            Bearing::Weakens(services) => services.iter().copied().any(&matters),
            _ => true,
        };
        self.findings.iter().filter(bears).map(Finding::clause)
    }
}

/// For each service, those that it calls.
fn callees(fit: &Fit, services: usize) -> Vec<Vec<usize>> {
    let mut callees = vec![Vec::new(); services];
    for (position, branch) in fit.application.branches.iter().enumerate() {
        let called = fit.application.destination(position).map(|pool| fit.pools[pool].service);
        callees[fit.pools[branch.from].service].extend(called);
    }
    callees
}

/// For each service, whether it is one of `sources` or is called on their behalf.
fn reached(callees: &[Vec<usize>], sources: impl IntoIterator<Item = usize>) -> Vec<bool> {
    let (mut is_reached, mut open) = (vec![false; callees.len()], Vec::from_iter(sources));
    while let Some(service) = open.pop() {
        if !std::mem::replace(&mut is_reached[service], true) {
            open.extend(&callees[service]);
        }
    }
    is_reached
}

fn missing_callers(inventory: &Inventory) -> Vec<Option<String>> {
    let pods = inventory.snapshot.pods.iter();
    let workloads: foldhash::HashMap<String, &str> = pods
        .flat_map(|pod| pod.addresses().map(move |address| (address.to_string(), &*pod.service)))
        .collect();
    let unreported = fit::unreported(inventory.traffic, |address| workloads.contains_key(address));
    let of_host = |host: &str| {
        let Unreported { share, addresses, .. } = &unreported[inventory.service_of(host)?];
        let named = addresses.iter().map(|&it| workloads.get(it).copied().unwrap_or(it));
        let named = units::listed(named.unique().map(str::to_owned));
        let named = if named.is_empty() { named } else { format!(" ({named})") };
        (*share > UNREPORTED_SHARE).then(|| {
            format!(
                "{} of the calls to {host} come from callers whose own telemetry is missing{named}, and weights would move those too; collect it",
                units::percent(*share)
            )
        })
    };
    inventory.snapshot.targets.iter().map(|target| target.hosts().find_map(of_host)).collect()
}
