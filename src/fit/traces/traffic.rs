//! Traces read as visits to pods, and the calls that each visit made.

use std::ops::Range;

use super::roster::Roster;
use crate::telemetry::{Kind, Record, Window};

/// One request's stay in one pod.
#[derive(Debug, Clone)]
pub struct Visit<'w> {
    /// Its outermost span.
    pub record: &'w Record,
    /// That span's start. It is copied, as the next two are, because most passes need no more.
    pub start_ns: u64,
    /// Its end.
    pub end_ns: u64,
    /// Whether it failed.
    pub failed: bool,
    /// The pod's position in the roster.
    pub pod: usize,
    /// How it came about.
    pub origin: Origin,
    /// How many calls below its trace's root it is.
    pub depth: u8,
    /// Its calls in [`Traffic::legs`], in order of their start.
    pub legs: Range<usize>,
}

/// How a visit came about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// From outside what is traced.
    Entry,
    /// By a leg of another visit.
    Called,
    /// Within a trace, but its parent span is missing.
    Stray,
}

/// One call, or one attempt at it.
#[derive(Debug, Clone)]
pub struct Leg<'w> {
    /// The calling visit.
    pub caller: usize,
    /// The visit that answered, if it left a span.
    pub callee: Option<usize>,
    /// The caller's span of the call, or else the callee's.
    pub record: &'w Record,
    /// When the caller waited for it, on the caller's clock.
    pub period: Range<u64>,
    /// Whether it went on after its caller had answered.
    pub outlives: bool,
    /// Whether it failed, and the sidecar tried again.
    pub retried: bool,
}

/// The visits and calls of a window.
#[derive(Debug, Clone)]
pub struct Traffic<'w> {
    /// The window.
    pub window: &'w Window,
    /// Its services and pods.
    pub roster: Roster<'w>,
    /// Every visit.
    pub visits: Vec<Visit<'w>>,
    /// Every call.
    pub legs: Vec<Leg<'w>>,
}

impl Visit<'_> {
    /// Whether only its call was reported, as by a gateway or a client with a sidecar.
    pub fn is_relay(&self) -> bool {
        is_outgoing(self.record)
    }
}

pub(crate) fn is_outgoing(record: &Record) -> bool {
    matches!(record.kind, Kind::Client | Kind::Producer)
}

/// How far apart rounding to whole milliseconds can put two times that were the same.
pub(crate) fn rounding_ns(record: &Record) -> u64 {
    if record.dithered { 2_000_000 } else { 0 }
}

impl<'w> Traffic<'w> {
    /// The calls of a visit.
    pub fn legs_of(&self, visit: usize) -> &[Leg<'w>] {
        &self.legs[self.visits[visit].legs.clone()]
    }

    /// The service of a visit.
    pub fn service_of(&self, visit: usize) -> usize {
        self.roster.pods[self.visits[visit].pod].service
    }
}
