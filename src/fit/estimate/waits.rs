//! Takes the waiting out of the work, and gives it its own place in the model.
//!
//! A plain wait becomes a call to nothing, which is only a delay. A wait for something shared
//! becomes a call to a first-come pool of its own, which no weight steers.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::demand::Parts;
use super::elasticity::Stay;
use super::links::Links;
use super::nodes::Nodes;
use super::resource::{Resource, Suspicion};
use crate::fit::history::History;
use crate::fit::premises::Lean;
use crate::fit::setup::Site;
use crate::fit::topology::graph::Callee;
use crate::fit::topology::observed::{Observed, seconds};
use crate::fit::topology::sites::PoolFacts;
use crate::model::application::{Branch, Class, Empirical, Member, Node, Pool};
use crate::stats::moments::Moments;

/// Fewer calls than this to a callee cannot show that it is busy.
const LEAST_CALLS: usize = 200;

/// The model as it is being put together.
pub(crate) struct Waits<'a, 'o> {
    pub observed: &'o Observed<'o>,
    pub pools: &'a mut Vec<Pool>,
    pub facts: &'a mut Vec<PoolFacts>,
    pub nodes: &'a mut Nodes,
    pub links: &'a mut Links<'o>,
}

/// One class of one service, divided.
#[derive(Clone)]
struct Divided {
    /// The class that does only the work.
    class: usize,
    /// The node at the shared pool.
    shared: Option<usize>,
    plain: Empirical,
}

impl Waits<'_, '_> {
    /// Divides the own time of every service that does not work all through it.
    pub fn split_own_time(&mut self, parts: &[Parts], resources: &[(usize, Resource)]) {
        let waiting = (0..self.nodes.nodes.len())
            .filter(|&node| parts[self.nodes.nodes[node].pool].work < 1.0);
        let by_service =
            waiting.into_group_map_by(|&node| self.facts[self.nodes.nodes[node].pool].service);
        for (service, nodes) in by_service.into_iter().sorted() {
            let work = parts[self.nodes.nodes[nodes[0]].pool].work;
            let resource = resources.iter().find(|(of, _)| *of == service);
            let shared =
                resource.map(|(_, resource)| self.add_shared_wait(service, resource, &nodes));
            let mut divided = BTreeMap::new();
            for node in nodes {
                for member in 0..self.nodes.nodes[node].mix.len() {
                    let class = self.nodes.nodes[node].mix[member].class;
                    let parts =
                        divided.entry(class).or_insert_with(|| self.divide(class, work, shared));
                    self.assign(node, member, parts.clone());
                }
            }
        }
    }

    /// Adds the pool for what the pods of `service` share. Returns it, and the share of the time of
    /// `nodes` for which it is held.
    fn add_shared_wait(
        &mut self,
        service: usize,
        resource: &Resource,
        nodes: &[usize],
    ) -> (usize, f64) {
        let Nodes { classes, visits, .. } = &*self.nodes;
        let time = |member: &Member| member.probability * classes[member.class].demand.mean();
        let of_node =
            |&node: &usize| visits[node] * self.nodes.nodes[node].mix.iter().map(time).sum::<f64>();
        let requests: f64 = nodes.iter().map(|&node| visits[node]).sum();
        let held = resource.hold() * requests / nodes.iter().map(of_node).sum::<f64>();
        // All its pools swing with that wait, so only one that slows more than the rest is slow.
        let pools =
            || self.facts.iter().filter(|pool| pool.service == service && pool.requests > 0);
        let common = pools().map(|pool| pool.slowed).fold(f64::INFINITY, f64::min);
        for pool in self.facts.iter_mut().filter(|pool| pool.service == service) {
            pool.slowed = (pool.slowed / common).max(1.0);
        }
        (self.add_pool(service, "shared wait".to_owned(), resource, requests as usize), held)
    }

    fn add_pool(
        &mut self,
        service: usize,
        variant: String,
        resource: &Resource,
        requests: usize,
    ) -> usize {
        let name = self.observed.traffic.roster.services[service].to_owned();
        self.facts.push(PoolFacts {
            site: Site { service: name, locality: String::new(), variant },
            service,
            pods: 1,
            requests,
            known: true,
            slowed: 1.0,
            slowdown: 1.0,
            ..PoolFacts::default()
        });
        self.pools.push(resource.pool());
        self.pools.len() - 1
    }

    /// Adds a node that holds one of a pool's servers for `demand`.
    fn add_node(&mut self, pool: usize, demand: Empirical) -> usize {
        let member =
            Member { class: self.nodes.classes.len(), probability: 1.0, links: Vec::new() };
        self.nodes.classes.push(Class {
            demand,
            calls: Vec::new(),
            stages: Vec::new(),
            wait_offset: 0.0,
        });
        self.nodes.nodes.push(Node { pool, demand_scale: 1.0, mix: vec![member] });
        self.nodes.nodes.len() - 1
    }

    fn divide(&mut self, class: usize, work: f64, shared: Option<(usize, f64)>) -> Divided {
        let mut class = self.nodes.classes[class].clone();
        let held = shared.map_or(0.0, |(_, held)| held);
        let [demand, held, plain] =
            parts(&class.demand, [work, held, (1.0 - work - held).max(0.0)]);
        class.demand = demand;
        class.stages.push(vec![vec![class.calls.len()]]);
        class.calls.push(1.0);
        let shared = shared.map(|(pool, _)| self.add_node(pool, held));
        self.nodes.classes.push(class);
        Divided { class: self.nodes.classes.len() - 1, shared, plain }
    }

    fn assign(&mut self, node: usize, member: usize, Divided { class, shared, plain }: Divided) {
        let Node { pool, demand_scale, mix } = &mut self.nodes.nodes[node];
        let delay = plain.with_mean(*demand_scale * plain.mean());
        let link = self.links.add_unseen(Branch { from: *pool, node: shared, delay, bytes: 0.0 });
        mix[member].class = class;
        mix[member].links.push(link);
    }

    /// Gives a queue to each callee without spans whose calls take longer when more come.
    pub fn queue_at_untraced_callees(&mut self, lean: Lean, history: &mut History) {
        let (traffic, graph) = (self.observed.traffic, &self.observed.graph);
        let calls = traffic.legs.iter().zip(&graph.callees).filter_map(|(leg, &callee)| {
            let Callee::Untraced(kind) = callee else { return None };
            let seconds = seconds(leg.period.end - leg.period.start);
            let stay = Stay { start_ns: leg.period.start, seconds, kind };
            let service = traffic.service_of(leg.caller);
            // One host is the same for all who call it.
            let name = match leg.record.host.is_none() {
                true => (Some(service), &traffic.window.names[leg.record.operation]),
                false => (None, &traffic.window.names[leg.record.host]),
            };
            (!leg.record.failed && seconds > 0.0).then_some((name, (service, stay)))
        });
        let by_name =
            calls.into_group_map().into_iter().filter(|(_, calls)| calls.len() >= LEAST_CALLS);
        for ((_, name), calls) in by_name.sorted_by_key(|(name, _)| *name) {
            let service = calls.iter().map(|(service, _)| *service).min().unwrap_or_default();
            let stays = calls
                .into_iter()
                .map(|(_, stay)| stay)
                .sorted_by_key(|stay| stay.start_ns)
                .collect_vec();
            let key = format!("shared wait of {} for {name}", traffic.roster.services[service]);
            let crowd = Resource::crowd(&stays, 0.0, self.observed.coverage);
            if let Some(resource) = crowd.resource(key, Suspicion::Open, lean, history) {
                let pool = self.add_pool(
                    service,
                    format!("shared wait for {name}"),
                    &resource,
                    stays.len(),
                );
                self.queue_at(pool, &resource, &stays);
            }
        }
    }

    /// Leads the calls of which `stays` are some through `pool`.
    fn queue_at(&mut self, pool: usize, resource: &Resource, stays: &[Stay]) {
        let mean = stays.iter().map(|stay| stay.seconds).collect::<Moments>().mean();
        let callees = stays.iter().map(|stay| Callee::Untraced(stay.kind)).unique().collect_vec();
        for (_, branch) in
            self.links.untraced().into_iter().filter(|(callee, _)| callees.contains(callee))
        {
            let whole = self.links.branches[branch].delay.clone();
            let left = resource.left_of(&whole);
            let held = (resource.hold() * whole.mean() / mean / left.mean().max(f64::MIN_POSITIVE))
                .min(1.0);
            let [held, plain] = parts(&left, [held, 1.0 - held]);
            let node = Some(self.add_node(pool, held));
            self.links.branches[branch] =
                Branch { node, delay: plain, ..self.links.branches[branch] };
        }
    }
}

/// Independent times with these `shares` of the mean of `whole`, whose sum has its variance. A
/// window does not say how that divides, so the largest part takes what the others leave.
fn parts<const N: usize>(whole: &Empirical, shares: [f64; N]) -> [Empirical; N] {
    let largest = shares.iter().copied().position_max_by(f64::total_cmp).unwrap_or(0);
    let others = shares.iter().map(|share| share * share).sum::<f64>() - shares[largest].powi(2);
    let widened = whole
        .respread(whole.squared_variation() * (1.0 - others).max(0.0) / shares[largest].powi(2));
    std::array::from_fn(|part| {
        if part == largest { &widened } else { whole }.with_mean(shares[part] * whole.mean())
    })
}
