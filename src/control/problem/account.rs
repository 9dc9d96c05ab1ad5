//! The costs that are a policy's own, and what its telemetry adds to them.

use std::collections::BTreeSet;

use super::fitted::Problem;
use crate::control::forecast::tariff;
use crate::mesh::locality;
use crate::model::application::Stationary;

/// One access-log line over OTLP, with the labels of examples/telemetry/mesh-config.yaml.
pub const LOG_LINE_BYTES: f64 = 700.0;

impl Problem<'_> {
    /// Stops counting what a namespace's policy cannot change: transfer that its weights do not
    /// lead to, and other namespaces' work. A service of another namespace that is in every zone
    /// costs the same to call from any of them.
    pub fn count_only_its_own(&mut self) {
        let (application, namespace) = (&self.fit.application, self.snapshot.namespace);
        if namespace.is_empty() || self.seen.splits.rows.is_empty() {
            return;
        }
        let family = |pool: usize| application.pools[pool].family;
        let zones_of = |wanted: usize| -> BTreeSet<String> {
            let pools = self.fit.pools.iter().enumerate().filter(|(at, _)| family(*at) == wanted);
            pools.map(|(_, pool)| locality::zone_key(&pool.site.locality)).collect()
        };
        // The roster leaves the policy's own namespace out of a name.
        let is_foreign = |pool: usize| self.fit.pools[pool].site.service.contains('.');
        let callee = |link: usize| application.destination(application.links[link].start);
        let mut links: BTreeSet<usize> =
            self.seen.splits.rows.iter().flat_map(|row| row.links.iter().copied()).collect();
        let mut moved = BTreeSet::new();
        loop {
            let before = links.len();
            let branches = links.iter().flat_map(|&link| application.links[link].clone());
            moved.extend(branches.filter_map(|branch| application.destination(branch)).map(family));
            for (link, facts) in self.fit.links.iter().enumerate() {
                let follows = |to: usize| {
                    !is_foreign(to)
                        || !zones_of(family(facts.from)).is_subset(&zones_of(family(to)))
                };
                if !links.contains(&link)
                    && moved.contains(&family(facts.from))
                    && callee(link).is_some_and(follows)
                {
                    links.insert(link);
                }
            }
            if links.len() == before {
                break;
            }
        }
        let others = (0..application.links.len()).filter(|link| !links.contains(link));
        let pools = (0..application.pools.len())
            .filter(|&pool| is_foreign(pool) && !moved.contains(&family(pool)));
        self.tariff.leave_out(others.flat_map(|link| application.links[link].clone()), pools);
    }

    /// What it costs an hour to send every request's access logs to a receiver in one zone, on
    /// average over the zones that it may be in. Each call is logged at both of its ends.
    pub fn telemetry_cost(&self, state: &Stationary<f64>) -> f64 {
        let (pools, application) = (&self.fit.pools, &self.fit.application);
        let mut lines: Vec<f64> = state.pools.iter().map(|pool| pool.rate).collect();
        for (branch, rate) in application.branches.iter().zip(&state.branch_rates) {
            lines[branch.from] += rate;
        }
        let is_own = |service: &str| self.snapshot.namespace.is_empty() || !service.contains('.');
        let places = pools.iter().map(|pool| pool.site.locality.as_str());
        let places: BTreeSet<&str> = places.filter(|place| !place.is_empty()).collect();
        let senders = pools.iter().zip(lines).filter(|(pool, _)| is_own(&pool.site.service));
        let costs = senders.map(|(pool, lines)| {
            let price = |to: &&str| tariff::per_gb(self.snapshot.prices, &pool.site.locality, to);
            lines * LOG_LINE_BYTES * 1e-9 * 3_600.0 * places.iter().map(price).sum::<f64>()
        });
        costs.sum::<f64>() / places.len().max(1) as f64
    }
}
