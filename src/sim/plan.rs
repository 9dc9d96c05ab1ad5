//! A world, checked, with its names turned into positions.

use std::ops::RangeInclusive;

use itertools::Itertools;

use super::draw::Draw;
use super::nature::{Nature, Resource};
use super::{Call, Endpoint, Service, Step, Time, World};

/// The most pods of one service in one locality.
pub(super) const MOST_PODS: f64 = 1e3;
/// The lengths of time, in seconds, that keep a span's times within 64 bits of nanoseconds.
pub(super) const TIMES: RangeInclusive<f64> = 0.0..=1e6;

/// Why a world cannot be simulated.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum WorldError {
    /// A name that is not defined.
    #[error("there is no {kind} called `{name}`; there are: {known}")]
    Unknown {
        /// What it should name.
        kind: &'static str,
        /// The name.
        name: String,
        /// The names that exist.
        known: String,
    },
    /// A name defined twice.
    #[error("`{0}` is defined twice; rename or remove one")]
    Repeated(String),
    /// A number out of range.
    #[error("{what} is {value}, but must be from {} to {}", range.start(), range.end())]
    OutOfRange {
        /// What the number is.
        what: String,
        /// The number.
        value: f64,
        /// What it may be.
        range: RangeInclusive<f64>,
    },
    /// Calls that never end.
    #[error("calls from `{0}` go round in a circle; remove one of them")]
    Circular(String),
}

pub(super) fn within(what: &str, value: f64, range: RangeInclusive<f64>) -> Result<(), WorldError> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(WorldError::OutOfRange { what: what.into(), value, range })
}

fn position<'a>(
    kind: &'static str,
    name: &str,
    mut names: impl Iterator<Item = &'a String> + Clone,
) -> Result<usize, WorldError> {
    let found = names.clone().position(|known| known == name);
    found.ok_or_else(|| WorldError::Unknown { kind, name: name.into(), known: names.join(", ") })
}

fn distinct<'a>(names: impl Iterator<Item = &'a String>) -> Result<(), WorldError> {
    names.duplicates().next().map_or(Ok(()), |name| Err(WorldError::Repeated(name.clone())))
}

fn draw(what: &str, time: Time) -> Result<Draw, WorldError> {
    within(&format!("the mean of {what}"), time.mean, TIMES)?;
    within(&format!("the variation of {what}"), time.variation.unwrap_or(1.0), 0.0..=100.0)?;
    Ok(Draw::new(time))
}

/// What an endpoint does next.
#[derive(Debug, Clone, Copy)]
pub(super) enum Op {
    Work(Draw),
    /// The calls `first..end` of [`Plan::sites`], all at once.
    Calls {
        first: usize,
        end: usize,
    },
}

impl Op {
    pub fn mean_work(&self) -> f64 {
        if let Self::Work(work) = self { work.mean } else { 0.0 }
    }
}

/// A place in an endpoint's code that makes one call.
#[derive(Debug, Clone, Copy)]
pub(super) struct Site {
    pub callee: Callee,
    pub probability: f64,
    pub wait: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Callee {
    /// `upstream` is the service's position among the caller's [`Plan::upstreams`].
    Endpoint {
        endpoint: usize,
        upstream: usize,
    },
    Dependency {
        dependency: usize,
        latency: Draw,
    },
}

/// An endpoint, ready to run.
#[derive(Debug, Clone)]
pub(super) struct Program {
    pub service: usize,
    pub path: String,
    pub ops: Vec<Op>,
    pub request_bytes: u32,
    pub response_bytes: u32,
    pub is_stream: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Plan {
    pub world: World,
    /// The endpoints of all services, in the world's order.
    pub endpoints: Vec<Program>,
    pub sites: Vec<Site>,
    /// For each service, the services it calls.
    pub upstreams: Vec<Vec<usize>>,
    /// The endpoints, each before those it calls.
    pub order: Vec<usize>,
    /// Mean round trips, by the two localities.
    pub round_trips: Vec<Vec<f64>>,
    /// What a mean round trip is multiplied by.
    pub jitter: Draw,
    /// By service.
    pub natures: Vec<Nature>,
    /// By dependency.
    pub resources: Vec<Resource>,
}

impl Plan {
    pub fn new(world: &World) -> Result<Self, WorldError> {
        distinct(world.localities.iter())?;
        distinct(world.clients.iter().map(|client| &client.name))?;
        let services = world.services.iter().map(|service| &service.name);
        distinct(services.chain(world.dependencies.iter().map(|dependency| &dependency.name)))?;
        within("the number of localities", world.localities.len() as f64, 1.0..=100.0)?;
        let jitter = Time { mean: 1.0, variation: Some(world.network.variation) };
        let row = |from| world.localities.iter().map(|to| world.round_trip(from, to)).collect();
        let mut plan = Self {
            world: world.clone(),
            endpoints: Vec::new(),
            sites: Vec::new(),
            upstreams: vec![Vec::new(); world.services.len()],
            order: Vec::new(),
            round_trips: world.localities.iter().map(|from| row(from.as_str())).collect(),
            jitter: draw("a round trip", jitter)?,
            natures: vec![Nature::default(); world.services.len()],
            resources: vec![Resource::default(); world.dependencies.len()],
        };
        plan.check_surroundings()?;
        for (index, service) in world.services.iter().enumerate() {
            plan.check_service(service)?;
            for endpoint in &service.endpoints {
                let program = plan.compile(index, endpoint)?;
                plan.endpoints.push(program);
            }
        }
        plan.order = plan.callers_first()?;
        Ok(plan)
    }

    pub fn localities(&self) -> usize {
        self.world.localities.len()
    }

    pub fn locality(&self, name: &str) -> Result<usize, WorldError> {
        position("locality", name, self.world.localities.iter())
    }

    pub fn service(&self, name: &str) -> Result<usize, WorldError> {
        position("service", name, self.world.services.iter().map(|service| &service.name))
    }

    pub fn dependency(&self, name: &str) -> Result<usize, WorldError> {
        position("dependency", name, self.world.dependencies.iter().map(|known| &known.name))
    }

    pub fn client(&self, name: &str) -> Result<usize, WorldError> {
        position("client", name, self.world.clients.iter().map(|client| &client.name))
    }

    pub fn endpoint(&self, service: &str, path: Option<&str>) -> Result<usize, WorldError> {
        let (earlier, rest) = self.world.services.split_at(self.service(service)?);
        let paths = rest[0].endpoints.iter().map(|endpoint| &endpoint.path);
        let own = path.map_or(Ok(0), |path| position("path", path, paths))?;
        Ok(earlier.iter().map(|service| service.endpoints.len()).sum::<usize>() + own)
    }

    /// The position of the pods of `service` in `locality` among all pools.
    pub fn pool(&self, service: usize, locality: usize) -> usize {
        service * self.localities() + locality
    }

    pub fn pool_named(&self, service: &str, locality: &str) -> Result<usize, WorldError> {
        Ok(self.pool(self.service(service)?, self.locality(locality)?))
    }

    /// Every call that `endpoint` may make.
    pub fn sites_of(&self, endpoint: usize) -> impl Iterator<Item = &Site> {
        self.endpoints[endpoint].ops.iter().flat_map(|op| match *op {
            Op::Calls { first, end } => &self.sites[first..end],
            Op::Work(_) => &[],
        })
    }

    fn check_surroundings(&self) -> Result<(), WorldError> {
        let World { network, dispatch, tracing, .. } = &self.world;
        for locality in network.links.iter().flat_map(|link| &link.between) {
            self.locality(locality)?;
        }
        for &round_trip in self.round_trips.iter().flatten() {
            within("a round trip", round_trip, TIMES)?;
        }
        within("dispatch.retries", f64::from(dispatch.retries), 0.0..=5.0)?;
        within("tracing.sampling", tracing.sampling, 0.0..=1.0)?;
        within("tracing.dropped", tracing.dropped, 0.0..=1.0)?;
        within("tracing.skew", tracing.skew, TIMES)
    }

    fn check_service(&self, service: &Service) -> Result<(), WorldError> {
        let check =
            |what, value, range| within(&format!("{what} of `{}`", service.name), value, range);
        check("the number of cores", service.cores, 1e-3..=1e6)?;
        check("the number of workers", f64::from(service.workers.unwrap_or(1)), 1.0..=1e6)?;
        check("the number of endpoints", service.endpoints.len() as f64, 1.0..=1e3)?;
        for &count in service.pods.values() {
            check("the number of pods", f64::from(count), 0.0..=MOST_PODS)?;
        }
        for locality in service.pods.keys().chain(service.subsets.keys()) {
            self.locality(locality)?;
        }
        distinct(service.endpoints.iter().map(|endpoint| &endpoint.path))
    }

    fn compile(&mut self, service: usize, endpoint: &Endpoint) -> Result<Program, WorldError> {
        let mut ops = Vec::new();
        for step in &endpoint.steps {
            let first = self.sites.len();
            match step {
                Step::Work(time) => ops.push(Op::Work(draw("some work", *time)?)),
                Step::Call(call) => {
                    self.add_sites(service, call)?;
                    let alone = |first| Op::Calls { first, end: first + 1 };
                    ops.extend((first..self.sites.len()).map(alone));
                }
                Step::Parallel(calls) => {
                    calls.iter().try_for_each(|call| self.add_sites(service, call))?;
                    ops.push(Op::Calls { first, end: self.sites.len() });
                }
            }
        }
        let Endpoint { request_bytes, response_bytes, .. } = *endpoint;
        let path = endpoint.path.clone();
        Ok(Program { service, path, ops, request_bytes, response_bytes, is_stream: false })
    }

    fn add_sites(&mut self, caller: usize, call: &Call) -> Result<(), WorldError> {
        let Call { ref service, times, probability, wait, .. } = *call;
        within(&format!("`times` of a call to `{service}`"), f64::from(times), 0.0..=1e3)?;
        within(&format!("the probability of a call to `{service}`"), probability, 0.0..=1.0)?;
        let site = Site { callee: self.callee(caller, call)?, probability, wait };
        self.sites.extend((0..times).map(|_| site));
        Ok(())
    }

    fn callee(&mut self, caller: usize, call: &Call) -> Result<Callee, WorldError> {
        let mut dependencies = self.world.dependencies.iter();
        if let Some((dependency, found)) = dependencies.find_position(|d| d.name == call.service) {
            return Ok(Callee::Dependency {
                dependency,
                latency: draw("a latency", found.latency)?,
            });
        }
        let endpoint = self.endpoint(&call.service, call.path.as_deref())?;
        let service = self.service(&call.service)?;
        let upstreams = &mut self.upstreams[caller];
        let upstream = upstreams.iter().position(|&known| known == service).unwrap_or_else(|| {
            upstreams.push(service);
            upstreams.len() - 1
        });
        Ok(Callee::Endpoint { endpoint, upstream })
    }

    /// Kahn's topological sort.
    fn callers_first(&self) -> Result<Vec<usize>, WorldError> {
        let callees = |caller| {
            self.sites_of(caller).filter_map(|site| match site.callee {
                Callee::Endpoint { endpoint, .. } => Some(endpoint),
                Callee::Dependency { .. } => None,
            })
        };
        let mut callers = vec![0_usize; self.endpoints.len()];
        (0..self.endpoints.len()).flat_map(callees).for_each(|callee| callers[callee] += 1);
        let mut free = callers.iter().positions(|&count| count == 0).collect_vec();
        let mut order = Vec::new();
        while let Some(caller) = free.pop() {
            order.push(caller);
            for callee in callees(caller) {
                callers[callee] -= 1;
                if callers[callee] == 0 {
                    free.push(callee);
                }
            }
        }
        let mut unsorted = self.endpoints.iter().zip(callers).filter(|&(_, callers)| callers > 0);
        unsorted.next().map_or(Ok(order), |(program, _)| {
            Err(WorldError::Circular(self.world.services[program.service].name.clone()))
        })
    }
}
