//! The schema's rules again, for resources that never meet an API server.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::cost_model::{ComputePrice, CostModelSpec, TransferPrice};
use super::interval::Interval;
use super::limits::*;
use super::policy::{
    BalancingPolicySpec, LocalitySpec, Objective, ServiceSpec, ShareBound, StepSpec,
};
use super::selector::{Selectable, TargetSpec};

/// Every rule that a spec breaks, each as `field: fix`.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{}", .0.join("; "))]
pub struct Invalid(pub Vec<String>);

impl BalancingPolicySpec {
    /// Checks what the API server would check.
    pub fn validate(&self) -> Result<(), Invalid> {
        let mut spec = Check::at("spec".into());
        spec.name("costModel", self.cost_model.as_ref());
        spec.that("window", self.window.0 >= Duration::from_secs(1), "must be at least 1s");
        spec.list("targets", &self.targets, 1..=TARGETS, target);
        let targets: Vec<String> = self.targets.iter().map(ToString::to_string).collect();
        spec.distinct("targets", targets.iter());
        spec.price("minSavingPerMonth", self.least_saving());
        spec.list("objectives", &self.objectives, 0..=OBJECTIVES, objective);
        spec.distinct("objectives", self.objectives.iter().map(|objective| &objective.name));
        step(&mut spec, &self.step);
        let sampling = self.telemetry.sampling_percent;
        spec.that("telemetry.samplingPercent", sampling > 0.0 && sampling <= 100.0, SAMPLING);
        spec.list("services", &self.services, 0..=ENTRIES, service);
        spec.distinct("services", self.services.iter().map(|service| &service.name));
        spec.list("localities", &self.localities, 0..=LOCALITIES, locality);
        spec.list("shares", &self.shares, 0..=SHARES, |check, bound| {
            share(check, bound, &self.targets);
        });
        spec.finish()
    }
}

impl CostModelSpec {
    /// Checks what the API server would check.
    pub fn validate(&self) -> Result<(), Invalid> {
        let mut spec = Check::at("spec".into());
        spec.text("currency", self.currency.as_ref(), CURRENCY_LENGTH);
        spec.list("compute", &self.compute, 0..=ENTRIES, compute);
        spec.list("transfer", &self.transfer, 0..=ENTRIES, transfer);
        spec.finish()
    }
}

fn target(check: &mut Check, target: &TargetSpec) {
    if target.selector.is_some() {
        let stands_alone = target.kind == Selectable::Service && target.name.is_empty();
        check.that("", stands_alone, NAME_OR_SELECTOR);
    } else if target.name.is_empty() {
        check.that("name", false, NAME_OR_SELECTOR);
    } else {
        check.name("name", Some(&target.name));
    }
}

fn objective(check: &mut Check, objective: &Objective) {
    check.name("name", Some(&objective.name));
    check.name("service", Some(&objective.service));
    check.text("path", objective.path.as_ref(), PATTERN_LENGTH);
    check.text("operation", objective.operation.as_ref(), PATTERN_LENGTH);
    let percentile = objective.percentile;
    check.that("percentile", percentile > 0.0 && percentile < 100.0, PERCENTILE);
    check.positive("latency", Some(objective.latency.seconds()));
    check.positive("penaltyWeight", objective.penalty_weight);
    check.positive("steepness", objective.steepness);
}

fn step(check: &mut Check, step: &StepSpec) {
    check.that("step.maxChange", step.max_change > 0.0 && step.max_change <= 10.0, MAX_CHANGE);
    let is_multiple = step.min_headroom.is_none_or(|headroom| (1.0..=100.0).contains(&headroom));
    check.that("step.minHeadroom", is_multiple, HEADROOM);
    check.within("step.minWeight", Some(step.min_weight), 1..=50);
    check.positive("step.gradient.scale", Some(step.gradient.scale));
    check.positive("step.gradient.penaltyWeight", Some(step.gradient.penalty_weight));
    check.positive("step.gradient.steepness", Some(step.gradient.steepness));
    check.positive("step.gradient.horizon", step.gradient.horizon.map(Interval::seconds));
}

fn service(check: &mut Check, service: &ServiceSpec) {
    check.name("name", Some(&service.name));
    check.positive("cores", service.cores);
    check.within("workers", service.workers, 1..=WORKERS);
    check.positive("work", service.work.map(Interval::seconds));
}

fn locality(check: &mut Check, locality: &LocalitySpec) {
    check.that("name", is_locality(&locality.name, 3), LOCALITY);
    check.list("pods", &locality.pods, 0..=ENTRIES, |check, pod| check.name("", Some(pod)));
    check.list("cidrs", &locality.cidrs, 0..=ENTRIES, |_, _| {});
}

fn share(check: &mut Check, bound: &ShareBound, targets: &[TargetSpec]) {
    let is_listed = |name: &str| targets.iter().any(|t| t.name == *name || t.selector.is_some());
    let named = bound.target.as_deref().is_none_or(is_listed);
    check.that("target", named, "must be the name of one of the targets");
    check.name("from", bound.from.as_ref());
    check.name("to", Some(&bound.to));
    check.within("min", bound.min, 0..=100);
    check.within("max", bound.max, 0..=100);
    check.that("", bound.min.or(bound.max).is_some(), NO_BOUND);
    check.that("", bound.min.zip(bound.max).is_none_or(|(min, max)| min <= max), MIN_OVER_MAX);
}

fn compute(check: &mut Check, price: &ComputePrice) {
    check.localities("locality", &price.locality);
    check.name("service", price.service.as_ref());
    check.price("perInFlightHour", price.per_in_flight_hour);
    check.price("perCoreHour", price.per_core_hour);
    check.price("perMillionRequests", price.per_million_requests);
    check.price("perReplicaHour", price.per_replica_hour);
}

fn transfer(check: &mut Check, price: &TransferPrice) {
    check.localities("from", &price.from);
    check.localities("to", &price.to);
    check.price("perGB", price.per_gb);
}

fn is_locality(text: &str, max_segments: usize) -> bool {
    text.len() <= NAME_LENGTH
        && text.split('/').count() <= max_segments
        && text.split('/').all(|segment| !segment.is_empty() && !segment.contains(['*', ' ']))
}

/// Collects the broken rules under one path.
struct Check {
    path: String,
    problems: Vec<String>,
}

impl Check {
    fn at(path: String) -> Self {
        Self { path, problems: Vec::new() }
    }

    /// An empty `field` stands for the value at the path itself.
    fn that(&mut self, field: &str, holds: bool, fix: impl Display) {
        if !holds {
            let dot = if field.is_empty() { "" } else { "." };
            self.problems.push(format!("{}{dot}{field}: {fix}", self.path));
        }
    }

    fn text(&mut self, field: &str, text: Option<&String>, max: usize) {
        let fits = text.is_none_or(|text| (1..=max).contains(&text.chars().count()));
        self.that(field, fits, format_args!("must have 1 to {max} characters"));
    }

    fn name(&mut self, field: &str, name: Option<&String>) {
        self.text(field, name, NAME_LENGTH);
    }

    fn positive(&mut self, field: &str, value: Option<f64>) {
        self.that(field, value.is_none_or(|value| value > 0.0 && value.is_finite()), POSITIVE);
    }

    fn price(&mut self, field: &str, price: f64) {
        self.that(field, price >= 0.0 && price.is_finite(), "must be 0 or more");
    }

    fn within(&mut self, field: &str, value: Option<u32>, range: RangeInclusive<u32>) {
        let fix = format!("must be from {} to {}", range.start(), range.end());
        self.that(field, value.is_none_or(|value| range.contains(&value)), fix);
    }

    fn localities(&mut self, field: &str, pattern: &str) {
        let valid = match pattern.strip_suffix("/*") {
            Some(prefix) => is_locality(prefix, 2),
            None => pattern == "*" || is_locality(pattern, 3),
        };
        self.that(field, valid, LOCALITY_PATTERN);
    }

    fn list<T>(
        &mut self,
        field: &str,
        items: &[T],
        length: RangeInclusive<usize>,
        check_item: impl Fn(&mut Self, &T),
    ) {
        let fix = format!("must have {} to {} entries", length.start(), length.end());
        self.that(field, length.contains(&items.len()), fix);
        for (index, item) in items.iter().enumerate().take(*length.end()) {
            let mut inner = Self::at(format!("{}.{field}[{index}]", self.path));
            check_item(&mut inner, item);
            self.problems.append(&mut inner.problems);
        }
    }

    fn distinct<K: Eq + Hash + Display + Copy>(
        &mut self,
        field: &str,
        keys: impl Iterator<Item = K>,
    ) {
        let mut seen = HashSet::new();
        for (index, key) in keys.enumerate() {
            let fix = format_args!("repeats `{key}`; list each once");
            self.that(&format!("{field}[{index}]"), seen.insert(key), fix);
        }
    }

    fn finish(self) -> Result<(), Invalid> {
        if self.problems.is_empty() { Ok(()) } else { Err(Invalid(self.problems)) }
    }
}
