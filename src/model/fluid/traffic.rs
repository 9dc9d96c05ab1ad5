//! The traffic equations: a network's chains (definition 3.1), and the flows within each.

use super::flow::Graph;
use super::network::ROUNDING;
use super::{ClassFault, ClassId, Error, Network};
use crate::model::Real;

/// The flows of a network, up to one unknown throughput for each closed chain.
pub struct Traffic<R> {
    /// Requests a second through each class; zero in closed chains.
    pub open: Vec<R>,
    pub closed: Vec<ClosedChain<R>>,
}

pub struct ClosedChain<R> {
    pub clients: f64,
    /// Visits to each class of the network in one round of the chain.
    pub visits: Vec<R>,
}

impl<R: Real> Traffic<R> {
    pub fn of(network: &Network<R>) -> Result<Self, Error> {
        network.validate()?;
        let mut is_closed = vec![false; network.classes.len()];
        let mut closed = Vec::new();
        for (home, class) in network.classes.iter().enumerate() {
            if class.clients > 0.0 && !is_closed[home] {
                // Cutting the routes back home makes one round an open chain.
                let round = Graph::reachable(network, [home], |class| class != home);
                closed.push(ClosedChain::of(network, home, &round)?);
                round.classes.iter().for_each(|&class| is_closed[class] = true);
            }
        }
        for (id, class) in network.classes.iter().enumerate() {
            let fed = if is_closed[id] {
                (class.arrival_rate > 0.0).then_some(id)
            } else {
                class.routes.iter().map(|&(to, _)| to).find(|&to| is_closed[to])
            };
            if let Some(class) = fed {
                return Err(Error::Class { class, fault: ClassFault::Fed });
            }
        }
        let roots = (0..is_closed.len()).filter(|&class| !is_closed[class]);
        let graph = Graph::reachable(network, roots, |_| true);
        if let Some(class) = graph.trap() {
            return Err(Error::Class { class, fault: ClassFault::Trapped });
        }
        let open = class_flows(network, &graph, |class| network.classes[class].arrival_rate);
        Ok(Self { open, closed })
    }
}

impl<R: Real> ClosedChain<R> {
    fn of(network: &Network<R>, home: ClassId, round: &Graph<R>) -> Result<Self, Error> {
        let visits = class_flows(network, round, |class| R::from(f64::from(class == home)));
        let back_home = |&class: &ClassId| {
            let routes = network.classes[class].routes.iter().filter(|(to, _)| *to == home);
            visits[class].re() * routes.map(|(_, share)| share.re()).sum::<f64>()
        };
        let returning: f64 = round.classes.iter().map(back_home).sum();
        if round.trap().is_some() || (returning - 1.0).abs() > ROUNDING {
            return Err(Error::Class { class: home, fault: ClassFault::Leaks });
        }
        let clients = round.classes.iter().map(|&class| network.classes[class].clients).sum();
        Ok(Self { clients, visits })
    }
}

fn class_flows<R: Real>(
    network: &Network<R>,
    graph: &Graph<R>,
    arrivals: impl Fn(ClassId) -> R,
) -> Vec<R> {
    let mut flows = vec![R::zero(); network.classes.len()];
    for (&class, flow) in graph.classes.iter().zip(graph.flows(|n| arrivals(graph.classes[n]))) {
        flows[class] = flow;
    }
    flows
}
