//! What a pass found, in a form that can outlive it.

use itertools::Itertools;

use crate::api::cost_model::CostModelSpec;
use crate::api::policy::BalancingPolicySpec;
use crate::mesh::adoption::Adoption;
use crate::mesh::registry::Registry;
use crate::mesh::target::{Routing, Target};

/// A policy that has all that it needs to decide.
#[derive(Debug, Clone, PartialEq)]
pub struct Scene {
    pub namespace: String,
    pub policy: BalancingPolicySpec,
    pub prices: CostModelSpec,
    /// With the weights that they hold.
    pub targets: Vec<Target>,
    pub adoption: Adoption,
    pub registry: Registry,
}

impl Scene {
    /// The services whose traces a polled back end is asked for.
    pub fn services(&self) -> Vec<String> {
        let hosts = self.targets.iter().flat_map(|target| match &target.routing {
            Routing::Localities { host, .. } => vec![host],
            Routing::Routes(routes) => {
                routes.iter().flat_map(|r| &r.backends).map(|b| &b.host).collect()
            }
        });
        let names = self.policy.objectives.iter().map(|objective| &objective.service).chain(hosts);
        names.filter_map(|name| name.split('.').next()).unique().map(str::to_owned).collect()
    }
}
