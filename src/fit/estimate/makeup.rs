//! What one service's own time is made of, and on how many cores: each kind of evidence in turn.

use itertools::Itertools;

use super::cores::{self, Cores, Usage};
use super::evidence::{Service, pools};
use super::load::Load;
use super::overlap::Timeline;
use super::resource::Suspicion;
use super::share::{self, Share};
use crate::fit::history::History;
use crate::fit::premises::{Basis, Premises, Stated, WorkShare};
use crate::fit::setup::Capacity;
use crate::model::application::Pool;

/// One service's pools and its own time.
pub(crate) struct Makeup {
    /// One for each pool, with the pods that its requests met.
    pub pools: Vec<Pool>,
    pub cores: Vec<Cores>,
    /// The share of work that explains how requests slowed one another down.
    pub felt: f64,
    /// The share that is to load the cores…
    pub counted: f64,
    /// …unless a request's mean work is known, in seconds.
    pub known_work: Option<f64>,
    pub known: WorkShare,
    /// Whether the pods seem to queue for something that they share.
    pub suspicion: Suspicion,
}

impl Makeup {
    pub fn of(service: &Service, premises: &Premises, history: &mut History) -> Self {
        let loads = service.loads;
        let declared = |load: &Load| match load.staffing.capacity {
            Capacity::Cores(cores) => Some(Cores::About(cores)),
            Capacity::Workers(workers) => Some(Cores::About(workers.into())),
            Capacity::Unknown => None,
        };
        let mut cores = loads.iter().map(declared).collect_vec();
        if loads.iter().any(|load| matches!(load.staffing.capacity, Capacity::Workers(_))) {
            // A worker is held through all of a request's time, whatever that is spent on.
            let cores =
                cores.iter().map(|cores| cores.unwrap_or(Cores::AtLeast(1.0))).collect_vec();
            let (pools, known) =
                (pools(loads, &cores), WorkShare { least: 1.0, ..WorkShare::default() });
            let suspicion = Suspicion::None;
            return Self {
                pools,
                cores,
                felt: 1.0,
                counted: 1.0,
                known_work: None,
                known,
                suspicion,
            };
        }
        let stated = premises.stated.get(loads[0].facts().service).copied().unwrap_or_default();
        let work = known_work(loads, stated, premises);

        let share = service.share(&cores, premises.lean, history);
        let [mut felt, counted] = share.leaning(premises.lean);
        let Share { least, most, .. } = share;
        let mut known = WorkShare { least, counted, most, basis: Basis::Slowdown };
        if let Some((work, basis)) = work {
            let share_of_it = service.share_of(work, &cores);
            felt = share_of_it.min(share.most).max(share::LEAST);
            known =
                WorkShare { least: share_of_it, counted: share_of_it, most: share_of_it, basis };
        }
        let usage = Usage { share: felt, against: service.against };
        if share.least == 1.0 && !stated.has_cores || cores::were_seen(&loads[0], history) {
            service.overrule_limits(&mut cores, usage, stated, history);
        }
        let cores = service.with_estimates(cores, usage, premises.lean, history);
        let pools = pools(loads, &cores);
        let suspicion = service.suspicion(&pools, felt, premises.lean);
        Self {
            pools,
            cores,
            felt,
            counted,
            known_work: work.map(|(work, _)| work),
            known,
            suspicion,
        }
    }
}

/// A request's mean work in seconds, as stated, or else from the CPU use of the pods that have any.
fn known_work(loads: &[Load], stated: Stated, premises: &Premises) -> Option<(f64, Basis)> {
    let measured = || {
        let pods =
            loads.iter().filter(|load| load.staffing.is_steady).flat_map(|load| &load.timelines);
        let used = |pod: &Timeline| {
            let requests = pod.stretches.iter().filter(|stretch| stretch.order == 0).count();
            Some(((*premises.cpu_use.get(pod.pod)?)?, requests as f64))
        };
        let (cores, requests) = pods.filter_map(used).reduce(|a, b| (a.0 + b.0, a.1 + b.1))?;
        (cores > 0.0 && requests > 0.0).then(|| cores / loads[0].observed.coverage.rate(requests))
    };
    stated.work.map(|work| (work, Basis::Stated)).or_else(|| Some((measured()?, Basis::CpuUse)))
}
