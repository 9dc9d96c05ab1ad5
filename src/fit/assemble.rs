//! Runs the stages of a fit, and puts their results together as one model.

use itertools::Itertools;

use super::estimate::demand::Work;
use super::estimate::dispatch;
use super::estimate::entries::{self, EntryFacts};
use super::estimate::growth;
use super::estimate::links::Links;
use super::estimate::links::{BranchFacts, LinkFacts};
use super::estimate::nodes::Nodes;
use super::estimate::waits::Waits;
use super::history::History;
use super::premises::Premises;
use super::setup::Setup;
use super::topology::classes;
use super::topology::observed::Observed;
use super::topology::sightings::Sightings;
use super::topology::sites::PoolFacts;
use super::traces::coverage::Coverage;
use super::traces::measured::Response;
use super::traces::traffic::{Traffic, Visit};
use crate::model::application::Application;
use crate::stats::estimate::Estimate;

/// A model with more nodes and branches than this would take too long to step.
const MAX_SIZE: usize = 200_000;

/// A fitted application, with what the window showed of each of its parts.
#[derive(Debug, Clone)]
pub struct Fit {
    /// The model.
    pub application: Application,
    /// The share of its link's calls that each branch took in the window.
    pub shares: Vec<f64>,
    /// One for each pool of the model.
    pub pools: Vec<PoolFacts>,
    /// One for each link.
    pub links: Vec<LinkFacts>,
    /// One for each branch.
    pub branches: Vec<BranchFacts>,
    /// One for each entry.
    pub entries: Vec<EntryFacts>,
    /// One for each scope of the setup.
    pub scopes: Vec<ScopeFacts>,
}

/// The requests under one objective.
#[derive(Debug, Clone, Default)]
pub struct ScopeFacts {
    /// The nodes that serve them.
    pub nodes: Vec<usize>,
    /// Those of the window.
    pub responses: Vec<Response>,
}

/// Why a window cannot be fitted.
#[derive(Debug, thiserror::Error)]
pub enum FitError {
    /// The window is empty.
    #[error("the telemetry holds no requests")]
    NoRequests,
    /// A name matches no service.
    #[error("the telemetry has no service {name}; it has {known}")]
    UnknownService {
        /// The name asked for.
        name: String,
        /// Some of those that exist.
        known: String,
    },
    /// A service is named, but reports no request that it served.
    #[error("the telemetry has no request that {0} served, only calls to it")]
    NotServed(String),
    /// The call graph is too large.
    #[error(
        "the call graph has over {MAX_SIZE} ways between endpoints and localities; \
         split the services among several namespaces and policies"
    )]
    TooLarge,
}

impl FitError {
    /// No service of `traffic` is called `name`.
    pub fn unknown_service(name: &str, traffic: &Traffic) -> Self {
        let services = &traffic.roster.services;
        let closest = |service: &&&str| strsim::levenshtein(service, name);
        let more = if services.len() > 8 { " and more" } else { "" };
        let known = services.iter().sorted().sorted_by_key(closest).take(8).join(", ") + more;
        Self::UnknownService { name: name.to_owned(), known }
    }
}

/// Fits the model to one window, and adds what the window taught to `history`. Capacity that is
/// not known is taken on the safe side.
pub fn fit(
    traffic: &Traffic,
    coverage: &Coverage,
    setup: &Setup,
    history: &mut History,
) -> Result<Fit, FitError> {
    assemble(traffic, coverage, setup, &Premises::default(), history)
}

impl Fit {
    /// [`fit`] on other `premises`.
    pub(crate) fn on(
        traffic: &Traffic,
        coverage: &Coverage,
        setup: &Setup,
        premises: &Premises,
        history: &mut History,
    ) -> Result<Self, FitError> {
        assemble(traffic, coverage, setup, premises, history)
    }
}

impl ScopeFacts {
    /// `d ln q / d ln λ` of its percentile `q` at `probability`, by the window alone.
    pub(crate) fn tail_growth(&self, probability: f64, coverage: &Coverage) -> Option<Estimate> {
        growth::of_the_tail(&self.responses, probability, coverage)
    }
}

fn assemble(
    traffic: &Traffic,
    coverage: &Coverage,
    setup: &Setup,
    premises: &Premises,
    history: &mut History,
) -> Result<Fit, FitError> {
    let observed = Observed::new(traffic, coverage, setup, history);
    if observed.node_count() > MAX_SIZE {
        return Err(FitError::TooLarge);
    }
    let estimates = || {
        let variability = dispatch::variability(&observed, history);
        Work::new(&observed, &variability, premises, history)
    };
    let structure = || {
        let scopes = (0..setup.scopes.len()).map(|scope| scope_facts(&observed, scope)).collect();
        (
            classes::request_classes(&observed),
            entries::entries(&observed),
            scopes,
            Sightings::new(&observed),
        )
    };
    let (work, (classes, (entries, entry_facts), scopes, sightings)) =
        rayon::join(estimates, structure);
    let mut links = Links::new(&observed, sightings, history);
    let mut nodes = Nodes { slowed: vec![1.0; work.pools.len()], ..Nodes::default() };
    for classes in classes.chunk_by(|a, b| a.endpoint == b.endpoint) {
        nodes.add(&observed, classes, &work.alone, &mut links, history);
        if links.branches.len() > MAX_SIZE {
            return Err(FitError::TooLarge);
        }
    }
    let pool_facts = |(position, facts): (usize, &PoolFacts)| PoolFacts {
        slowed: nodes.slowed[position],
        slowdown: work.parts[position].slowdown,
        cores_are_a_bound: work.parts[position].cores_are_a_bound,
        own_seconds: work.parts[position].at_the_cores,
        findings: work.parts[position].findings.clone(),
        ..facts.clone()
    };
    let mut facts = observed.pools.facts.iter().enumerate().map(pool_facts).collect();
    let mut pools = work.pools;
    let mut waits = Waits {
        observed: &observed,
        pools: &mut pools,
        facts: &mut facts,
        nodes: &mut nodes,
        links: &mut links,
    };
    waits.split_own_time(&work.parts, &work.resources);
    waits.queue_at_untraced_callees(premises.lean, history);
    Ok(Fit {
        pools: facts,
        application: Application {
            pools,
            classes: nodes.classes,
            nodes: nodes.nodes,
            links: links.ranges,
            branches: links.branches,
            entries,
        },
        shares: links.shares,
        links: links.facts,
        branches: links.branch_facts,
        entries: entry_facts,
        scopes,
    })
}

fn scope_facts(observed: &Observed, scope: usize) -> ScopeFacts {
    let service = observed.setup.scopes[scope].service;
    let endpoints = &observed.graph.endpoints;
    let covered = |endpoint: usize| endpoints[endpoint].scopes.contains(&scope);
    // A gateway may report only its calls. Elsewhere, calls without a request are not responses.
    let only_relays =
        (0..endpoints.len()).all(|endpoint| !covered(endpoint) || endpoints[endpoint].is_relay);
    let counts = |endpoint: usize| covered(endpoint) && endpoints[endpoint].is_relay == only_relays;
    let serves = |pool: usize| observed.pools.facts[pool].service == service;

    let nodes = (0..endpoints.len())
        .filter(|&endpoint| counts(endpoint))
        .flat_map(|endpoint| observed.nodes_of(endpoint).zip(observed.pools_of(endpoint)))
        .filter_map(|(node, &pool)| serves(pool).then_some(node));
    let response = |&visit: &usize| {
        let Visit { start_ns, failed, .. } = observed.traffic.visits[visit];
        Response {
            progress: observed.coverage.progress(start_ns),
            seconds: observed.duration(visit),
            failed,
        }
    };
    let responses = (0..observed.visits_at.len())
        .filter(|&pool| serves(pool))
        .flat_map(|pool| &observed.visits_at[pool])
        .filter(|&&visit| counts(observed.graph.of_visit[visit]))
        .map(response);
    ScopeFacts { nodes: nodes.collect(), responses: responses.collect() }
}
