//! The load that the present weights offer each pool, by counting calls and without simulating.

use super::Mesh;
use super::plan::{Callee, Op};

/// The load offered to the pods of one service in one locality.
#[derive(Debug, Clone, PartialEq)]
pub struct Offered {
    /// The service.
    pub service: String,
    /// The locality.
    pub locality: String,
    /// Requests a second.
    pub rate: f64,
    /// The share of the pool's cores that their work needs.
    pub utilisation: f64,
}

impl Mesh {
    /// The load offered to each pool that has pods, if nothing fails and closed clients get their
    /// replies at once.
    pub fn offered(&self) -> Vec<Offered> {
        let plan = &self.plan;
        let mut totals = vec![(0.0, 0.0); self.pools.len()];
        for (program, rates) in plan.endpoints.iter().zip(self.endpoint_rates()) {
            let demand: f64 = program.ops.iter().map(Op::mean_work).sum();
            for (total, rate) in totals[plan.pool(program.service, 0)..].iter_mut().zip(rates) {
                *total = (total.0 + rate, total.1 + rate * demand);
            }
        }
        let staffed = self.pools.iter().zip(totals).filter(|(pool, _)| !pool.ready.is_empty());
        let offered = staffed.map(|(pool, (rate, work))| {
            let service = &plan.world.services[pool.service];
            let cores = self.cores_of(plan.pool(pool.service, pool.locality));
            Offered {
                service: service.name.clone(),
                locality: plan.world.localities[pool.locality].clone(),
                rate,
                utilisation: work * pool.slowdown / (cores * pool.ready.len() as f64),
            }
        });
        offered.collect()
    }

    /// Requests a second, by endpoint and locality.
    pub(super) fn endpoint_rates(&self) -> Vec<Vec<f64>> {
        let plan = &self.plan;
        let mut rates = vec![vec![0.0; plan.localities()]; plan.endpoints.len()];
        for source in &self.clients {
            let rate = source.arrivals_at(self.load).rate();
            self.spread(&mut rates[source.endpoint], self.entry_pods(source), rate);
        }
        for &caller in &plan.order {
            for site in plan.sites_of(caller) {
                let Callee::Endpoint { endpoint, .. } = site.callee else { continue };
                let callee = plan.endpoints[endpoint].service;
                for from in 0..plan.localities() {
                    let rate = rates[caller][from] * site.probability;
                    let into = &mut rates[endpoint];
                    match self.lanes(callee, plan.endpoints[caller].service, from) {
                        Some(lanes) => lanes.iter().for_each(|lane| {
                            into[self.pools[lane.pool].locality] += rate * lane.share;
                        }),
                        None => self.spread(into, &self.ready[callee], rate),
                    }
                }
            }
        }
        rates
    }

    fn spread(&self, by_locality: &mut [f64], pods: &[usize], rate: f64) {
        for &pod in pods {
            by_locality[self.pods[pod].locality] += rate / pods.len() as f64;
        }
    }
}
