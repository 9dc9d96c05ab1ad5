//! What can happen to a mesh while it runs.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::plan::{MOST_PODS, within};
use super::{Arrivals, Mesh, WorldError};

/// The weights by which some callers split their calls to a service among localities.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Split {
    /// The service called.
    pub service: String,
    /// The calling service. A split that names one wins over a split that does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
    /// The callers' locality.
    pub from: String,
    /// Relative weights. Localities without pods are passed over, and if none is left calls fail.
    pub to: BTreeMap<String, u32>,
}

/// A change to the world. Each lasts until another of its kind replaces it.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Change {
    /// Multiplies every client's rate, or its number of users.
    Load(f64),
    /// Gives a client another rate, think time or number of users.
    Client {
        /// The client's name.
        name: String,
        /// When it calls from now on.
        arrivals: Arrivals,
    },
    /// Adds or removes pods. A removed pod finishes the requests it has.
    Pods {
        /// The service.
        service: String,
        /// Where.
        locality: String,
        /// How many pods it has from now on.
        count: u32,
    },
    /// Makes work take longer.
    Slowdown {
        /// The service.
        service: String,
        /// Where.
        locality: String,
        /// How many times longer.
        factor: f64,
    },
    /// Makes requests fail at once, without work.
    Errors {
        /// The service.
        service: String,
        /// Where.
        locality: String,
        /// The share of its requests that fail.
        share: f64,
    },
    /// Stops or resumes telemetry. Spans that end while it is stopped are lost without a sign.
    Telemetry(bool),
}

impl Mesh {
    /// Changes the world from this moment on.
    pub fn apply(&mut self, change: &Change) -> Result<(), WorldError> {
        match change {
            Change::Load(factor) => {
                within("the load", *factor, 0.0..=1e3)?;
                for client in &self.clients {
                    client.arrivals.scaled(*factor * self.peak).check()?;
                }
                self.load = *factor;
                (0..self.clients.len()).for_each(|client| self.restart_client(client));
            }
            Change::Client { name, arrivals } => {
                arrivals.check()?;
                arrivals.scaled(self.load * self.peak).check()?;
                let client = self.plan.client(name)?;
                self.clients[client].arrivals = *arrivals;
                self.restart_client(client);
            }
            Change::Pods { service, locality, count } => {
                within("a number of pods", f64::from(*count), 0.0..=MOST_PODS)?;
                self.rescale(self.plan.pool_named(service, locality)?, *count as usize);
            }
            Change::Slowdown { service, locality, factor } => {
                within("a slowdown", *factor, 1e-3..=1e3)?;
                self.pools[self.plan.pool_named(service, locality)?].slowdown = *factor;
            }
            Change::Errors { service, locality, share } => {
                within("a share of errors", *share, 0.0..=1.0)?;
                self.pools[self.plan.pool_named(service, locality)?].error_share = *share;
            }
            Change::Telemetry(flowing) => self.tracer.flowing = *flowing,
        }
        Ok(())
    }

    /// Replaces all weights. Callers that no split covers choose among all of a service's pods.
    pub fn set_weights(&mut self, splits: &[Split]) -> Result<(), WorldError> {
        let plan = &self.plan;
        let mut rows = BTreeMap::new();
        for split in splits {
            let caller = split.caller.as_deref().map(|name| plan.service(name)).transpose()?;
            let key = (plan.service(&split.service)?, caller, plan.locality(&split.from)?);
            let mut weights = vec![0; plan.localities()];
            for (locality, &weight) in &split.to {
                weights[plan.locality(locality)?] = weight;
            }
            rows.entry(key).or_insert(weights);
        }
        if rows != self.rows {
            self.rows = rows;
            self.reroute();
        }
        Ok(())
    }
}
