//! Defaults, and short ways to write a world in code.

use std::collections::BTreeMap;

use super::{
    Arrivals, Call, Client, Dispatch, Endpoint, Network, Service, Step, Time, Tracing, World,
};

impl World {
    /// A world in the namespace `demo`, with no network delay, random dispatch and full tracing.
    pub fn new(
        localities: impl IntoIterator<Item = impl Into<String>>,
        services: impl IntoIterator<Item = Service>,
        clients: impl IntoIterator<Item = Client>,
    ) -> Self {
        Self {
            namespace: "demo".into(),
            localities: localities.into_iter().map(Into::into).collect(),
            network: Network::default(),
            services: services.into_iter().collect(),
            dependencies: Vec::new(),
            clients: clients.into_iter().collect(),
            dispatch: Dispatch::default(),
            tracing: Tracing::default(),
        }
    }

    /// This world without telemetry. A seed gives it the same traffic.
    pub fn untraced(&self) -> Self {
        Self { tracing: Tracing { sampling: 0.0, ..self.tracing }, ..self.clone() }
    }

    /// The fully qualified host of a service or dependency.
    pub fn host(&self, service: &str) -> String {
        format!("{service}.{}.svc.cluster.local", self.namespace)
    }

    /// The mean round trip between two localities.
    pub fn round_trip(&self, from: &str, to: &str) -> f64 {
        let network = &self.network;
        let joins = |[a, b]: &[String; 2]| (a == from && b == to) || (a == to && b == from);
        match network.links.iter().find(|link| joins(&link.between)) {
            Some(link) => link.round_trip,
            None if from == to => network.inside,
            None => network.across,
        }
    }
}

impl Service {
    /// A service with no pods or endpoints yet.
    pub fn new(name: impl Into<String>, cores: f64) -> Self {
        Self {
            name: name.into(),
            cores,
            workers: None,
            pods: BTreeMap::new(),
            subsets: BTreeMap::new(),
            endpoints: Vec::new(),
        }
    }

    /// With `count` pods in `locality`.
    pub fn pods(mut self, locality: impl Into<String>, count: u32) -> Self {
        self.pods.insert(locality.into(), count);
        self
    }

    /// With one more endpoint, of empty requests and responses.
    pub fn endpoint(mut self, path: &str, steps: impl IntoIterator<Item = Step>) -> Self {
        let (path, steps) = (path.into(), steps.into_iter().collect());
        self.endpoints.push(Endpoint { path, steps, request_bytes: 0, response_bytes: 0 });
        self
    }
}

impl Step {
    /// Log-normal work.
    pub fn work(mean: f64, variation: f64) -> Self {
        Self::Work(Time { mean, variation: Some(variation) })
    }

    /// Exponential work.
    pub fn exponential(mean: f64) -> Self {
        Self::Work(Time { mean, variation: None })
    }

    /// One call to the first endpoint of `service`.
    pub fn call(service: impl Into<String>) -> Self {
        Self::Call(Call::to(service))
    }
}

impl Call {
    /// One call to the first endpoint of `service`.
    pub fn to(service: impl Into<String>) -> Self {
        Self { service: service.into(), ..Self::default() }
    }
}

impl Default for Call {
    fn default() -> Self {
        Self { service: String::new(), path: None, times: 1, probability: 1.0, wait: true }
    }
}

impl Client {
    /// A client of the first endpoint of `service`, named after the service.
    pub fn new(service: &str, arrivals: Arrivals) -> Self {
        Self { name: service.into(), service: service.into(), path: None, locality: None, arrivals }
    }
}

impl Default for Tracing {
    fn default() -> Self {
        Self { sampling: 1.0, dropped: 0.0, skew: 0.0 }
    }
}
