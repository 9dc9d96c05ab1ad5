//! A network written by hand, with names in place of numbers.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Deserialize;

use super::{ClassId, Error, Network, Phase, PhaseType, Queue, Smoothing};

const VERSION: u32 = 1;
const MAX_NAMES: usize = 1000;
const MAX_PHASES: usize = 50;
const MAX_FITTED_PHASES: usize = 16;

/// The file, as it is written.
#[derive(Debug, Deserialize)]
pub struct NetworkFile {
    version: Option<u32>,
    queues: Vec<QueueEntry>,
    classes: Vec<ClassEntry>,
    #[serde(default)]
    responses: Vec<ResponseEntry>,
}

#[derive(Debug, Deserialize)]
struct QueueEntry {
    name: String,
    servers: Option<f64>,
    eta: Option<f64>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct ClassEntry {
    name: String,
    queue: String,
    demand: DemandEntry,
    #[serde(default)]
    arrival_rate: f64,
    #[serde(default)]
    clients: f64,
    #[serde(default)]
    next: BTreeMap<String, f64>,
}

#[derive(Debug, Deserialize)]
struct DemandEntry {
    mean: Option<f64>,
    scv: Option<f64>,
    coxian: Option<Vec<Phase>>,
    samples: Option<Vec<f64>>,
    phases: Option<usize>,
}

#[derive(Debug, Deserialize)]
struct ResponseEntry {
    name: String,
    classes: Vec<String>,
}

/// A network, and the names of its parts.
#[derive(Debug)]
pub struct Model {
    pub network: Network<f64>,
    pub queues: Vec<String>,
    pub classes: Vec<String>,
    /// The sets of classes whose response times are wanted.
    pub responses: Vec<(String, Vec<ClassId>)>,
}

/// Why a file does not describe a network.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("version {0} is unknown; this release reads version {VERSION}")]
    Version(u32),
    #[error("`{list}` has {count} entries, and needs between 1 and {MAX_NAMES}")]
    Count { list: &'static str, count: usize },
    #[error("`{list}` has `{name}` twice")]
    Repeated { list: &'static str, name: String },
    #[error("`{owner}` refers to `{name}`, which is not among the {list}")]
    Unknown { owner: String, list: &'static str, name: String },
    #[error("queue `{0}` has an eta but no servers; a queue without servers is a delay")]
    SmoothedDelay(String),
    #[error("the demand of class `{class}` {problem}")]
    Demand { class: String, problem: &'static str },
}

impl NetworkFile {
    /// Builds the network. A `smoothing` given here replaces every queue's own.
    pub fn build(self, smoothing: Option<Smoothing>) -> Result<Model, FileError> {
        if let Some(version) = self.version.filter(|&version| version != VERSION) {
            return Err(FileError::Version(version));
        }
        let queues = Names::new("queues", self.queues.iter().map(|queue| &queue.name))?;
        let classes = Names::new("classes", self.classes.iter().map(|class| &class.name))?;
        let mut network = Network::default();
        for queue in &self.queues {
            network.add_queue(queue.build(smoothing)?);
        }
        for class in &self.classes {
            let demand = class.demand.build();
            let demand = demand
                .map_err(|problem| FileError::Demand { class: class.name.clone(), problem })?;
            let id = network.add_class(queues.find(&class.queue, &class.name)?, demand);
            network.add_arrivals(id, class.arrival_rate);
            network.add_clients(id, class.clients);
            for (next, &probability) in &class.next {
                network.add_route(id, classes.find(next, &class.name)?, probability);
            }
        }
        let responses = self.responses(&classes)?;
        Ok(Model { network, queues: queues.names, classes: classes.names, responses })
    }

    fn responses(&self, classes: &Names) -> Result<Vec<(String, Vec<ClassId>)>, FileError> {
        if self.responses.is_empty() {
            let served = self.classes.iter().positions(|class| class.clients == 0.0);
            return Ok(vec![("all".to_owned(), served.collect())]);
        }
        Names::new("responses", self.responses.iter().map(|response| &response.name))?;
        let resolve = |ResponseEntry { name, classes: members }: &ResponseEntry| {
            Ok((name.clone(), members.iter().map(|class| classes.find(class, name)).try_collect()?))
        };
        self.responses.iter().map(resolve).collect()
    }
}

impl QueueEntry {
    fn build(&self, smoothing: Option<Smoothing>) -> Result<Queue, FileError> {
        let own = self.eta.map_or(Smoothing::FollowsLoad, Smoothing::Constant);
        match (self.servers, self.eta) {
            (Some(servers), _) => {
                Ok(Queue::Shared { servers, smoothing: smoothing.unwrap_or(own) })
            }
            (None, None) => Ok(Queue::Delay),
            (None, Some(_)) => Err(FileError::SmoothedDelay(self.name.clone())),
        }
    }
}

impl DemandEntry {
    fn build(&self) -> Result<PhaseType, &'static str> {
        match *self {
            Self { mean: Some(mean), scv, coxian: None, samples: None, phases: None } => {
                PhaseType::from_moments(mean, scv.unwrap_or(1.0), MAX_PHASES)
                    .ok_or("needs a positive `mean`, and an `scv` that is not negative")
            }
            Self { coxian: Some(ref row), mean: None, scv: None, samples: None, phases: None } => {
                PhaseType::coxian(row.clone()).filter(|_| row.len() <= MAX_PHASES).ok_or(
                    "needs 1 to 50 phases, each with a positive `rate` and, but for the last, a \
                     probability `onward`",
                )
            }
            Self { samples: Some(ref samples), phases, mean: None, scv: None, coxian: None } => {
                let phases = phases.unwrap_or(4);
                if !(1..=MAX_FITTED_PHASES).contains(&phases) {
                    return Err("needs between 1 and 16 `phases`");
                }
                let valid = samples.iter().all(|sample| sample.is_finite() && *sample >= 0.0);
                let fit = valid.then(|| PhaseType::fit_em(samples, phases)).flatten();
                fit.ok_or("needs `samples` that are not negative, and not all zero")
            }
            _ => Err("needs one of `mean` (with `scv`), `coxian`, or `samples` (with `phases`)"),
        }
    }
}

impl Model {
    /// An error of the network's, with names in place of numbers.
    pub fn explain(&self, error: Error) -> String {
        match error {
            Error::Queue { queue, fault } => format!("queue `{}` {fault}", self.queues[queue]),
            Error::Class { class, fault } => format!("class `{}` {fault}", self.classes[class]),
            other => other.to_string(),
        }
    }
}

/// The names in one of the file's lists.
struct Names {
    list: &'static str,
    names: Vec<String>,
}

impl Names {
    fn new<'a>(
        list: &'static str,
        names: impl Iterator<Item = &'a String>,
    ) -> Result<Self, FileError> {
        let names: Vec<String> = names.cloned().collect();
        if !(1..=MAX_NAMES).contains(&names.len()) {
            return Err(FileError::Count { list, count: names.len() });
        }
        if let Some(name) = names.iter().duplicates().next() {
            return Err(FileError::Repeated { list, name: name.clone() });
        }
        Ok(Self { list, names })
    }

    fn find(&self, name: &str, owner: &str) -> Result<usize, FileError> {
        self.names.iter().position(|known| known == name).ok_or_else(|| FileError::Unknown {
            owner: owner.to_owned(),
            list: self.list,
            name: name.to_owned(),
        })
    }
}
