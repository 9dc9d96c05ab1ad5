//! Which sites are unwell: failing, shedding load, or without pods.

use super::peers::{self, Symptom};
use super::silence::{self, Due, MISSED_CALLS};
use crate::control::forecast::splits::Choice;
use crate::control::memory::{Ailment, Memory};
use crate::control::problem::fitted::Problem;
use crate::fit::{PoolFacts, Site};
use crate::mesh::locality;
use crate::units;

/// A few requests at the window's start do not speak for a site that was then quiet for this share.
const QUIET_SHARE: f64 = 0.5;
const FAILING: Symptom =
    Symptom { count: |calls| calls.failed, tolerated: 0.02, is_personal: false };
const DENYING: Symptom =
    Symptom { count: |calls| calls.denied, tolerated: 0.02, is_personal: true };
const SHEDDING: Symptom =
    Symptom { count: |calls| calls.shed, tolerated: 0.005, is_personal: false };
/// A failing site is well again once this many failures were due, at its old rate, and did not come.
const FAILURES_AVERTED: f64 = 4.0;
/// Calls come at random, so a site that is sent just what it served would still shed some.
const HEADROOM: f64 = 0.9;
/// A site that has stopped shedding may grow by this share a window. That takes it past where it shed
/// within the careful windows. If it still sheds nothing, the share doubles in each of the rest.
const REGROWTH: f64 = 0.02;
const CAREFUL_WINDOWS: u32 = 8;
const REGROWING_WINDOWS: u32 = 12;
/// A site is full if it sheds this share of its calls, and more than this many.
const FULL: (f64, f64) = (0.0005, 2.0);
/// A site has slowed down if its work takes this many times longer than it did.
const SLOWED: f64 = 1.5;

/// The state of every pool.
#[derive(Debug, Clone)]
pub struct Health {
    /// One for each pool.
    pub ailments: Vec<Option<Ailment>>,
    /// For each pool, how it stands with its load, if it sheds some or lately did.
    pub strains: Vec<Option<Strain>>,
    /// The pools whose work has just become much slower.
    pub slowed: Vec<usize>,
    /// The choices that are sent calls, and have no pool to show for them.
    pub silent: Vec<usize>,
}

/// How a pool stands with its load.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Strain {
    /// It sheds more than its peers do, and can be counted on for this part of its load.
    Shedding { keeps: f64 },
    /// It sheds, but no more than they do.
    Full,
    /// It has shed nothing for this many windows.
    Recovering { windows: u32 },
}

impl Strain {
    /// The most that the pool's load may be multiplied by.
    pub fn factor(self) -> f64 {
        match self {
            Self::Shedding { keeps } => keeps,
            Self::Full => 1.0,
            Self::Recovering { windows } => {
                1.0 + REGROWTH * f64::from(1 << windows.saturating_sub(CAREFUL_WINDOWS))
            }
        }
    }
}

impl Health {
    /// Judges each pool by this window and by how it was `before`.
    pub fn new(problem: &Problem, before: &Memory) -> Self {
        let pools = &problem.fit.pools;
        let (due, peers) = (silence::due(problem), peers::peers(problem));
        // Where part of the telemetry is missing, a silence shows nothing.
        let is_whole = problem.snapshot.window.gap.is_none() && problem.coverage.silence.is_none();
        let is_believed = |pool: usize| !problem.flaws.voids(pools[pool].service);
        let ailment = |pool: usize| {
            if !is_believed(pool) {
                return (problem.ready[pool] == Some(0)).then_some(Ailment::Lost);
            }
            let earlier = recalled(&before.unwell, &pools[pool].site);
            let is_lost = problem.ready[pool] == Some(0)
                || is_gone(&pools[pool], problem.ready[pool], due[pool], earlier, is_whole);
            let erroring = || erroring(problem, pool, &peers[pool], due[pool], earlier);
            if is_lost { Some(Ailment::Lost) } else { erroring() }
        };
        let strain = |pool: usize| {
            strain(problem, pool, &peers[pool], recalled(&before.shedding, &pools[pool].site))
                .filter(|_| is_believed(pool))
        };
        let is_told = |&choice: &usize| {
            let splits = &problem.seen.splits;
            let row = splits.rows.iter().find(|row| row.choices.contains(&choice));
            is_whole && row.is_none_or(|row| splits.pools(row).all(is_believed))
        };
        Self {
            ailments: (0..pools.len()).map(ailment).collect(),
            strains: (0..pools.len()).map(strain).collect(),
            slowed: (0..pools.len()).filter(|&pool| pools[pool].slowed >= SLOWED).collect(),
            silent: silence::silent(problem).filter(is_told).collect(),
        }
    }

    /// The pools that have lost their pods.
    pub fn lost(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.ailments.len()).filter(|&pool| self.ailments[pool] == Some(Ailment::Lost))
    }

    /// Whether every pool behind a destination is unwell.
    pub fn is_unwell(&self, choice: &Choice) -> bool {
        !choice.pools.is_empty() && choice.pools.iter().all(|&pool| self.ailments[pool].is_some())
    }

    /// Writes what the next window must know into `memory`.
    pub fn remember(&self, problem: &Problem, memory: &mut Memory) {
        let sites = || problem.fit.pools.iter().map(|pool| pool.site.clone());
        let calm_for = |strain: Strain| match strain {
            Strain::Recovering { windows } => windows,
            _ => 0,
        };
        memory.unwell =
            sites().zip(&self.ailments).filter_map(|(site, it)| Some((site, (*it)?))).collect();
        let strains = sites().zip(&self.strains);
        memory.shedding = strains.filter_map(|(site, it)| Some((site, calm_for((*it)?)))).collect();
    }

    /// What is wrong with each steered destination that is unwell, and with the pools being `left`.
    pub fn complaints<'a>(
        &'a self,
        problem: &'a Problem,
        left: &'a [usize],
    ) -> impl Iterator<Item = String> + 'a {
        let choices = &problem.seen.splits.choices;
        let is_unwell = move |pool: &usize| {
            (self.ailments[*pool].is_some() || left.contains(pool))
                && choices.iter().any(|choice| choice.pools.contains(pool))
        };
        let silent = self.silent.iter().map(|&choice| locality::spoken(&choices[choice].key));
        let silent = itertools::Itertools::unique(silent)
            .map(|key| format!("{key} serves none of the calls that it is sent"));
        (0..self.ailments.len())
            .filter(is_unwell)
            .map(|pool| self.describe(problem, pool))
            .chain(silent)
    }

    fn describe(&self, problem: &Problem, pool: usize) -> String {
        let PoolFacts { site, slowed, .. } = &problem.fit.pools[pool];
        let calls = problem.failures.total(pool);
        match (self.ailments[pool], self.strains[pool]) {
            (Some(Ailment::Lost), _) => format!("{site} has no pods that serve"),
            (Some(Ailment::Erroring { rate, .. }), _) => {
                let verb = if calls.denied > calls.failed { "denies" } else { "fails" };
                format!("{site} {verb} {} of its requests", units::percent(rate))
            }
            (None, Some(Strain::Shedding { .. })) => {
                format!("{site} sheds {} of its requests", units::percent(calls.shed / calls.calls))
            }
            (None, _) => format!("{site} has become {slowed:.1} times slower"),
        }
    }
}

fn recalled<T: Copy>(remembered: &[(Site, T)], site: &Site) -> Option<T> {
    remembered.iter().find(|(other, _)| other == site).map(|&(_, what)| what)
}

/// Whether a pool has stopped serving, although the API server shows `ready` pods or nothing.
fn is_gone(
    pool: &PoolFacts,
    ready: Option<u32>,
    due: Due,
    earlier: Option<Ailment>,
    is_whole: bool,
) -> bool {
    let is_silent = pool.fell_silent
        || (pool.quiet_share > QUIET_SHARE && pool.quiet_share * due.calls >= MISSED_CALLS);
    // Callers that still get answers show that only the site's telemetry has stopped.
    let is_answering = due.unreported >= MISSED_CALLS.max(0.5 * (due.calls - pool.requests as f64));
    // Against the API server's word, silence counts only if callers would show such answers.
    let counts = ready.is_none() || due.is_witnessed;
    let stays_away = pool.requests == 0
        && earlier == Some(Ailment::Lost)
        && (ready.is_none() || due.calls > 0.0);
    (is_whole && counts && is_silent && !is_answering) || stays_away
}

fn erroring(
    problem: &Problem,
    pool: usize,
    peers: &[usize],
    due: Due,
    earlier: Option<Ailment>,
) -> Option<Ailment> {
    let failures = &problem.failures;
    let gaps =
        [FAILING, DENYING].into_iter().filter_map(|symptom| symptom.gap(failures, pool, peers));
    let lost = Some(due.lost / due.calls).filter(|&share| share > FAILING.tolerated);
    if let Some(rate) = gaps.map(|gap| gap.own).chain(lost).reduce(f64::max) {
        return Some(Ailment::Erroring { rate, clean: 0.0 });
    }
    let Some(Ailment::Erroring { rate, clean }) = earlier else { return None };
    let requests = problem.fit.pools[pool].requests as f64;
    let wrong = failures.total(pool).failed
        + requests * DENYING.alike(failures, pool, peers).width().max(0.0);
    let clean = if wrong > rate * requests / 3.0 { 0.0 } else { clean + requests };
    (clean * rate < FAILURES_AVERTED).then_some(Ailment::Erroring { rate, clean })
}

/// How a pool stands that had shed nothing for `calm_for` windows, if it lately shed at all.
fn strain(
    problem: &Problem,
    pool: usize,
    peers: &[usize],
    calm_for: Option<u32>,
) -> Option<Strain> {
    let calls = problem.failures.total(pool);
    if let Some(gap) = SHEDDING.gap(&problem.failures, pool, peers) {
        let headroom = if gap.theirs > SHEDDING.tolerated { 1.0 } else { HEADROOM };
        return Some(Strain::Shedding { keeps: headroom * (1.0 - gap.own) / (1.0 - gap.theirs) });
    }
    if calls.shed > (FULL.0 * calls.calls).max(FULL.1) && !peers.is_empty() {
        return Some(Strain::Full);
    }
    let windows = calm_for.filter(|&windows| windows < REGROWING_WINDOWS)? + 1;
    Some(Strain::Recovering { windows })
}
