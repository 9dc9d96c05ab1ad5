//! Leaving unwell sites at once, as far as the others can take their calls.

use itertools::Itertools;

use crate::control::diagnose::health::{Health, Strain};
use crate::control::diagnose::silence;
use crate::control::forecast::splits::SteeredRow;
use crate::control::forecast::steered::SteeredModel;
use crate::control::memory::Ailment;
use crate::control::optimise::region::Region;
use crate::control::problem::fitted::Problem;
use crate::model::saturation::{CROWDED, NEAR_SATURATION};

/// A site that fails this share of its requests is of so little use that the others are filled further.
const MOSTLY_FAILING: f64 = 0.5;
/// How far a cut can go is found to within one part in two to this power.
const BISECTIONS: usize = 7;

/// What was done about the unwell sites.
#[derive(Debug, Clone, Default)]
pub struct Relief {
    /// The pools that give up calls.
    pub leaving: Vec<usize>,
    /// The choices that do.
    pub cut: Vec<usize>,
    /// Whether some keep more than they should, because the others have no room.
    pub lacks_room: bool,
}

/// A destination that should have less.
#[derive(Clone, Copy)]
struct Cut<'a> {
    row: &'a SteeredRow,
    choice: usize,
    /// The share that it should have.
    to: f64,
    cause: Cause,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    /// It has no pods, so nothing is gained by leaving calls with it.
    Empty,
    Useless,
    Impaired,
    /// It still serves all that it gets, so the step may go on from the cut as the cost allows.
    Slowed,
}

struct Reliever<'a> {
    problem: &'a Problem<'a>,
    health: &'a Health,
    /// The next window.
    model: &'a SteeredModel,
    /// How busy each pool was in this one.
    seen: Vec<f64>,
}

/// Moves the centre of `region` away from what is unwell, and bounds those weights so that no saving
/// draws calls back. Where the calls would be cheapest is for limited steps to find, since the model
/// has not seen the other sites under this load.
pub fn relieve(
    region: &mut Region,
    problem: &Problem,
    health: &Health,
    model: &SteeredModel,
) -> Relief {
    let mut reliever = Reliever { problem, health, model, seen: Vec::new() };
    let splits = &problem.seen.splits;
    splits.rows.iter().for_each(|row| pass_on_vacancies(region, problem, row));
    let cuts = splits.rows.iter().flat_map(|row| reliever.cuts(region, row)).collect_vec();
    let modelled =
        if cuts.is_empty() { Vec::new() } else { utilisations(&problem.seen, &problem.fit.shares) };
    let mut relief = Relief::default();
    let families = cuts.into_iter().into_group_map_by(|cut| {
        reliever.refuges(cut.row).next().map(|pool| model.application.pools[pool].family)
    });
    for (_, cuts) in families.into_iter().sorted_by_key(|it| it.0) {
        let arrived = 1.0 - reliever.lost_share(&cuts, &region.centre);
        reliever.seen = modelled.iter().map(|busy| busy * arrived).collect();
        let (part, is_crowded) = reliever.furthest(region, &cuts);
        let moved = reliever.moved(region, &cuts, part);
        for &Cut { choice, cause, .. } in &cuts {
            if moved.centre[choice] < region.centre[choice] - 0.005 {
                relief.cut.push(choice);
                relief.leaving.extend(&splits.choices[choice].pools);
            }
            if cause != Cause::Slowed {
                // What mostly works may be given more again if the others are in trouble without it.
                let may_gain = is_crowded && cause == Cause::Impaired;
                region.lowest[choice] = moved.lowest[choice];
                region.highest[choice] =
                    moved.highest[choice].max(if may_gain { region.highest[choice] } else { 0 });
            }
        }
        region.centre = moved.centre;
        relief.lacks_room |= part < 1.0;
    }
    relief.leaving = relief.leaving.into_iter().sorted().dedup().collect();
    reliever.hold_back(region);
    relief
}

/// Shares out the weight of a locality that never had pods as Envoy does, so that no call moves.
fn pass_on_vacancies(region: &mut Region, problem: &Problem, row: &SteeredRow) {
    let is_void = |&at: &usize| {
        problem.seen.splits.choices[at].pools.is_empty() && silence::is_vacant(problem, row, at)
    };
    let (void, others): (Vec<usize>, Vec<usize>) = row.choices.clone().partition(is_void);
    let kept: f64 = void.iter().map(|&at| f64::from(region.highest[at]) / 100.0).sum();
    let before: f64 = others.iter().map(|&at| region.centre[at]).sum();
    if !void.is_empty() && kept < 1.0 && before > 0.0 {
        void.iter().for_each(|&at| region.centre[at] = f64::from(region.highest[at]) / 100.0);
        others.iter().for_each(|&at| region.centre[at] *= (1.0 - kept) / before);
    }
}

fn utilisations(model: &SteeredModel, shares: &[f64]) -> Vec<f64> {
    let state = model.application.stationary(shares);
    state.pools.iter().map(|pool| pool.congestion.utilisation).collect()
}

impl<'a> Reliever<'a> {
    /// The pools of `row` that are well.
    fn refuges(&self, row: &SteeredRow) -> impl Iterator<Item = usize> {
        let choices = &self.problem.seen.splits.choices[row.choices.clone()];
        choices
            .iter()
            .flat_map(|choice| &choice.pools)
            .copied()
            .filter(|&pool| self.health.ailments[pool].is_none())
    }

    /// The destinations of `row` that should have less, if it has anywhere else to go.
    fn cuts(&self, region: &Region, row: &'a SteeredRow) -> Vec<Cut<'a>> {
        let (problem, health) = (self.problem, self.health);
        let cut = |at: usize| {
            let (choice, share) = (&problem.seen.splits.choices[at], region.centre[at]);
            let floor =
                f64::from(problem.snapshot.policy.step.min_weight.min(region.highest[at])) / 100.0;
            let mean = |of: &dyn Fn(usize) -> f64| {
                choice.pools.iter().map(|&pool| of(pool)).sum::<f64>() / choice.pools.len() as f64
            };
            let failing = mean(&|pool| match health.ailments[pool] {
                Some(Ailment::Erroring { rate, .. }) => rate,
                _ => 1.0,
            });
            let keeps = mean(&|pool| health.strains[pool].map_or(1.0, Strain::factor).min(1.0));
            let slowed = choice.pools.iter().filter(|pool| health.slowed.contains(pool));
            let slowed = slowed.map(|&pool| problem.fit.pools[pool].slowed).reduce(f64::max);
            let (to, cause) = if health.silent.contains(&at) {
                (floor, if silence::is_route(problem, row) { Cause::Empty } else { Cause::Useless })
            } else if health.is_unwell(choice) {
                let is_empty = choice.pools.iter().all(|&pool| match problem.ready[pool] {
                    Some(ready) => ready == 0,
                    None => health.ailments[pool] == Some(Ailment::Lost),
                });
                let cause = if failing < MOSTLY_FAILING { Cause::Impaired } else { Cause::Useless };
                (floor, if is_empty { Cause::Empty } else { cause })
            } else if keeps < 1.0 {
                (floor.max(share * keeps), Cause::Impaired)
            } else {
                (floor.max(share / slowed.filter(|_| problem.is_missing())?), Cause::Slowed)
            };
            Some(Cut { row, choice: at, to, cause })
        };
        let cuts = row.choices.clone().filter_map(cut).collect_vec();
        let is_refuge = |at: usize| {
            !problem.seen.splits.choices[at].pools.is_empty()
                && cuts.iter().all(|cut| cut.choice != at)
        };
        if row.choices.clone().any(is_refuge) {
            return cuts;
        }
        // Whatever sheds or is slow still serves, and is better than what does not.
        let is_worst = |cut: &Cut| {
            health.is_unwell(&problem.seen.splits.choices[cut.choice])
                || health.silent.contains(&cut.choice)
        };
        let has_refuge = self.refuges(row).next().is_some();
        cuts.into_iter().filter(|cut| has_refuge && is_worst(cut)).collect()
    }

    /// The greatest part of `cuts` that overloads no pool, and whether one is crowded without them.
    fn furthest(&self, region: &Region, cuts: &[Cut]) -> (f64, bool) {
        let choices = &self.problem.seen.splits.choices;
        let guarded = || cuts.iter().filter(|cut| cut.cause != Cause::Empty);
        if guarded().next().is_none() {
            return (1.0, false);
        }
        let left = guarded().flat_map(|cut| &choices[cut.choice].pools).copied().collect_vec();
        let refuges = cuts.iter().flat_map(|cut| self.refuges(cut.row)).unique();
        let refuges = refuges.filter(|pool| !left.contains(pool)).collect_vec();
        let is_useless = guarded().any(|cut| cut.cause == Cause::Useless);
        let ceiling = if is_useless { CROWDED } else { NEAR_SATURATION };
        let busy = |part: f64| {
            let weights = self.moved(region, cuts, part).centre;
            let arriving = 1.0 - self.lost_share(cuts, &weights);
            utilisations(self.model, &self.model.shares(&weights))
                .into_iter()
                .map(|busy| busy * arriving)
                .collect_vec()
        };
        let unmoved = busy(0.0);
        let fits = |part: f64| {
            let busy = busy(part);
            // Where all are overloaded, evening them out harms none.
            let level = left.iter().map(|&pool| busy[pool]).reduce(f64::min).unwrap_or(0.0);
            refuges.iter().all(|&pool| busy[pool] <= ceiling.max(level).max(unmoved[pool] + 0.005))
        };
        let is_crowded = refuges.iter().any(|&pool| unmoved[pool] > CROWDED);
        if fits(1.0) {
            return (
                1.0,
                is_crowded && guarded().all(|cut| cut.to + 0.005 > region.centre[cut.choice]),
            );
        }
        let halve = |(low, high): (f64, f64), _| match low.midpoint(high) {
            middle if fits(middle) => (middle, high),
            middle => (low, middle),
        };
        ((0..BISECTIONS).fold((0.0, 1.0), halve).0, is_crowded)
    }

    /// The share of the calls that `weights` send where they get no answer. The model has no pool
    /// there, and so takes the others to serve them.
    fn lost_share(&self, cuts: &[Cut], weights: &[f64]) -> f64 {
        let choices = &self.problem.seen.splits.choices;
        let (mut lost, mut all) = (0.0, f64::MIN_POSITIVE);
        for cuts in cuts.chunk_by(|a, b| std::ptr::eq(a.row, b.row)) {
            let unanswered = silence::unanswered(self.problem, cuts[0].row);
            all += silence::served(self.problem, cuts[0].row) + unanswered;
            let silent =
                cuts.iter().map(|cut| cut.choice).filter(|&at| choices[at].pools.is_empty());
            let (now, then) =
                silent.fold((0.0, 0.0), |sum, at| (sum.0 + weights[at], sum.1 + choices[at].share));
            lost += if then > 0.0 { unanswered * (now / then).min(1.0) } else { 0.0 };
        }
        lost / all
    }

    /// `region` with this `part` of each cut made and pinned.
    fn moved(&self, region: &Region, cuts: &[Cut], part: f64) -> Region {
        let mut moved = region.clone();
        for cuts in cuts.chunk_by(|a, b| std::ptr::eq(a.row, b.row)) {
            let row = cuts[0].row;
            let mut freed = 0.0;
            for &Cut { choice, to, cause, .. } in cuts {
                let (share, part) =
                    (region.centre[choice], if cause == Cause::Empty { 1.0 } else { part });
                let kept =
                    (100.0 * (to + (1.0 - part) * (share - to).max(0.0)) - 1e-6).ceil() as u32;
                let others = |bounds: &[u32]| {
                    row.choices.clone().filter(|&at| at != choice).map(|at| bounds[at]).sum::<u32>()
                };
                let kept = (kept
                    .min(region.highest[choice])
                    .min(100u32.saturating_sub(others(&moved.lowest))))
                .max(100u32.saturating_sub(others(&moved.highest)));
                (moved.lowest[choice], moved.highest[choice]) = (kept, kept);
                moved.centre[choice] = f64::from(kept) / 100.0;
                freed += share - moved.centre[choice];
            }
            for (choice, room) in self.rooms(&moved, row) {
                moved.centre[choice] += freed * room;
            }
            let alone = Region { rows: vec![row.choices.clone()], ..moved };
            moved = Region {
                rows: region.rows.clone(),
                centre: alone.bounded(alone.centre.clone()),
                ..alone
            };
        }
        moved
    }

    /// The part of the freed calls that each open destination of `row` takes: by the capacity that
    /// it has to spare. One that sheds has none, whatever the model says.
    fn rooms(&self, region: &Region, row: &SteeredRow) -> Vec<(usize, f64)> {
        let splits = &self.problem.seen.splits;
        let capacity = |pool: usize| {
            let pool = &self.model.application.pools[pool];
            pool.pods * pool.cores
        };
        let open = || {
            let open = row.choices.clone().filter(|&at| region.lowest[at] < region.highest[at]);
            let pools =
                open.flat_map(|at| splits.choices[at].pools.iter().map(move |&pool| (at, pool)));
            pools.filter(|&(_, pool)| self.health.ailments[pool].is_none())
        };
        let all = splits.choices[row.choices.clone()].iter().flat_map(|choice| &choice.pools);
        let work: f64 = all.map(|&pool| capacity(pool) * self.seen[pool]).sum();
        let level = CROWDED.max(work / open().map(|(_, pool)| capacity(pool)).sum::<f64>());
        let spare = |pool: usize| match self.health.strains[pool] {
            Some(Strain::Shedding { .. } | Strain::Full) => 0.0,
            _ => capacity(pool) * (level - self.seen[pool]).max(0.0),
        };
        // Where none has any, all take a part by capacity.
        let room = |(at, pool): (usize, usize)| (at, spare(pool) + 1e-6 * capacity(pool));
        let total: f64 = open().map(room).map(|(_, room)| room).sum();
        open().map(room).map(|(at, room)| (at, room / total)).collect()
    }

    /// Keeps a site that sheds, or lately did, from being given more for the sake of a saving.
    fn hold_back(&self, region: &mut Region) {
        if self.problem.is_missing() || self.health.strains.iter().all(Option::is_none) {
            return;
        }
        let percents = region.rounded(&region.centre);
        for (at, choice) in self.problem.seen.splits.choices.iter().enumerate() {
            let factors = choice
                .pools
                .iter()
                .filter_map(|&pool| self.health.strains[pool])
                .map(Strain::factor);
            if let Some(factor) = factors.reduce(f64::min) {
                let most = (f64::from(percents[at]) * factor.max(1.0)).ceil() as u32;
                region.highest[at] = region.highest[at].min(most);
            }
        }
    }
}
