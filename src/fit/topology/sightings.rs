//! The window's calls, sorted by who made them and where they went.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::graph::Callee;
use super::observed::{Observed, seconds};
use crate::fit::traces::coverage::part_at;
use crate::fit::traces::traffic::Leg;
use crate::stats::moments::Moments;
use crate::telemetry::Name;

pub(crate) struct Sightings {
    /// By the caller's pool and the callee.
    pub seen: BTreeMap<(usize, Callee), Seen>,
    pub overall: HashMap<Callee, Overall>,
}

/// The calls from one pool to one callee.
#[derive(Default)]
pub(crate) struct Seen {
    /// By the callee pool's position in its family.
    pub branches: Vec<SeenBranch>,
    /// How long each call took its caller.
    pub durations: Vec<f64>,
    pub unreported: f64,
}

#[derive(Clone, Default)]
pub(crate) struct SeenBranch {
    pub calls: [f64; 3],
    pub delays: Vec<f64>,
}

/// What is known of a callee over all its callers.
#[derive(Default)]
pub(crate) struct Overall {
    pub host: Name,
    pub bytes: Moments,
    pub calls: Vec<f64>,
    /// For a callee without spans, how long calls to it took.
    pub durations: Vec<f64>,
}

impl Sightings {
    pub fn new(observed: &Observed) -> Self {
        let (mut seen, mut overall) =
            (HashMap::<_, Seen>::default(), HashMap::<_, Overall>::default());
        for (leg, &callee) in observed.traffic.legs.iter().zip(&observed.graph.callees) {
            let link = seen.entry((observed.pool_of(leg.caller), callee)).or_default();
            note(observed, leg, callee, link, overall.entry(callee).or_default());
        }
        Self { seen: seen.into_iter().collect(), overall }
    }
}

fn note(observed: &Observed, leg: &Leg, callee: Callee, link: &mut Seen, overall: &mut Overall) {
    let seats = match callee {
        Callee::Endpoint(endpoint) => observed.pools_of(endpoint).len(),
        Callee::Untraced(_) => 1,
    };
    link.branches.resize_with(seats, SeenBranch::default);
    overall.calls.resize(seats, 0.0);
    overall.host = overall.host.max(leg.record.host);
    let duration = seconds(leg.period.end - leg.period.start);
    let (seat, delay) = match (leg.callee, callee) {
        (Some(visit), _) => {
            let delay = (duration - observed.duration(visit)).max(0.0);
            (observed.seats[observed.pool_of(visit)], observed.typical[visit].then_some(delay))
        }
        (None, Callee::Untraced(_)) => {
            overall.durations.push(duration);
            link.unreported += f64::from(!leg.record.failed);
            (0, Some(duration))
        }
        (None, Callee::Endpoint(_)) => {
            link.unreported += f64::from(!leg.record.failed);
            return;
        }
    };
    let third = part_at(observed.coverage.progress(leg.period.start), 3);
    link.branches[seat].calls[third] += 1.0;
    overall.calls[seat] += 1.0;
    if let Some(delay) = delay {
        if leg.callee.is_none_or(|visit| !observed.traffic.visits[visit].is_stream()) {
            link.branches[seat].delays.push(delay);
        }
        link.durations.push(duration);
        overall
            .bytes
            .add(f64::from(leg.record.request_bytes) + f64::from(leg.record.response_bytes));
    }
}
