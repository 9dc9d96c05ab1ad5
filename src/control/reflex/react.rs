//! When the reflex moves a service's rows, and when it goes back.

use foldhash::HashMap;

use super::census::Census;
use super::counters::Counters;
use super::explain::{self, Answer};
use super::moment::Moment;
use super::relief::Board;
use super::situation::Situation;
use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::control::capacity::queue::Queues;
use crate::control::capacity::service::{RowModel, ServiceModel};
use crate::control::memory::Memory;
use crate::control::mend::Mender;
use crate::control::outcome::{Code, Outcome};
use crate::control::watch::{Detour, Watch};
use crate::mesh::target::Target;

/// Each write makes istiod push to many proxies. So a service moves at most this often, in seconds…
pub const BETWEEN_MOVES: f64 = 5.0;
/// …goes back at most this often…
const BETWEEN_RETURNS: f64 = 60.0;
/// …and only once the counters can show what its last move did.
const SETTLING: f64 = 20.0;
/// Part of the way back is worth a write if it is this many points.
const LEAST_RETURN: u32 = 4;

/// The rows in force, by kind, target and `from`.
type Rows<'a> = HashMap<(TargetKind, &'a str, &'a str), &'a Row>;

/// Decides whether the weights must move now, and returns what to remember. In a calm it holds, and
/// leaves the memory as it was.
pub fn reflex(moment: &Moment, memory: &Memory) -> (Outcome, Memory) {
    let mut written: Vec<Row> = moment.targets.iter().flat_map(Target::rows).collect();
    let mut memory = memory.clone();
    if moment.policy.is_stopped() {
        return (
            Outcome::hold(Code::Suspended, "Holding: the policy is suspended.".into(), written),
            memory,
        );
    }
    if !moment.policy.has_reflex() {
        let reason = "Holding: the reflex is off; set spec.reflex.enabled to turn it on.";
        return (Outcome::hold(Code::ReflexOff, reason.into(), written), memory);
    }
    let census = Census::new(moment);
    memory.services.retain(ServiceModel::is_sound);
    add_unfitted(&mut memory.services, moment.targets, &census);
    let Memory { services, watches, .. } = &mut memory;
    let counters = moment.recent.map(|recent| Counters::of(services, recent, &census, moment));
    let rows: Rows =
        written.iter().map(|row| ((row.kind, &*row.target, &*row.from), row)).collect();

    let mut earlier = std::mem::take(watches);
    let mut answers = Vec::new();
    for (position, model) in services.iter().enumerate() {
        let mut watch = earlier.remove(&model.name).unwrap_or_default();
        let pods = census.pods(model, &mut watch);
        let counters = counters.as_ref().map(|all| &all[position]);
        answers
            .extend(Reaction { moment, rows: &rows, watch: &mut watch }.to(model, pods, counters));
        if watch != Watch::default() {
            watches.insert(model.name.clone(), watch);
        }
    }
    for moved in answers.iter().flat_map(|answer| &answer.moves).map(|(_, after)| after) {
        let same = written.iter_mut().filter(|row| row.is_same_as(moved));
        same.for_each(|row| row.to.clone_from(&moved.to));
    }
    let has_model = services.iter().any(|service| service.fitted.is_some());
    let Moment { policy, targets, pods, registry, .. } = *moment;
    let mender = Mender { policy, targets, pods, registry, window: None };
    (mender.repair(explain::outcome(answers, has_model, written)), memory)
}

/// Notes the pods of each rule that no model covers, so that their loss can be seen.
fn add_unfitted(services: &mut Vec<ServiceModel>, targets: &[Target], census: &Census) {
    let rows = services.iter().flat_map(|service| &service.rows);
    let covered: foldhash::HashSet<_> = rows.map(|row| (row.kind, row.target.as_str())).collect();
    let others = targets.iter().filter(|target| !covered.contains(&(target.kind, &*target.name)));
    let unfitted: Vec<_> = others.filter_map(|target| census.unfitted(target)).collect();
    services.extend(unfitted);
}

/// The reflex of one service.
struct Reaction<'a> {
    moment: &'a Moment<'a>,
    rows: &'a Rows<'a>,
    watch: &'a mut Watch,
}

impl<'a> Reaction<'a> {
    /// What the service needs, if it is not calm and at home.
    fn to(
        &mut self,
        model: &ServiceModel,
        pods: Vec<f64>,
        counters: Option<&Counters>,
    ) -> Option<Answer> {
        self.forget_what_is_not_ours();
        let home = |row: &RowModel| {
            let detour = self.watch.detours.iter().find(|detour| row.is(&detour.home));
            detour.map(|detour| &detour.home).or(self.in_force(row)).cloned()
        };
        let board = Board::new(model, self.moment.policy, home);
        let (model, current) = (&board.model, board.read(|row| self.in_force(row)));
        let situation = Situation::new(model, pods, &current, counters, self.moment, self.watch);
        let (is_disturbed, floor) =
            (situation.is_disturbed(model), self.moment.policy.step.min_weight);
        let Situation { conditions, failing, .. } = &situation;
        // Weights that point at no pod are repaired whether or not that is news.
        let strands = board.strands(&current, conditions, failing, floor);
        let is_in_danger = strands
            || is_disturbed
                && (situation.is_beyond_belief || !Queues::new(model, conditions, &current).fit());
        if self.watch.has_yielded || !is_in_danger && self.watch.detours.is_empty() {
            return None;
        }

        let home = board.home();
        let is_home_safe = !board.strands(&home, conditions, failing, floor)
            && (!is_disturbed
                || !situation.is_beyond_belief
                    && Queues::new(model, &situation.cautious, &home).fit());
        let (wanted, fits) = match is_in_danger {
            true => self.needed(&board, &current, &situation),
            false if is_home_safe => (home.clone(), true),
            false => self.needed(&board, &home, &situation),
        };
        let points = |from: &[u32]| {
            from.iter().zip(&home).map(|(from, home)| from.saturating_sub(*home)).sum::<u32>()
        };
        let since = |then: u64| self.moment.since(then);
        let is_due = match is_in_danger {
            true => since(self.watch.moved) >= BETWEEN_MOVES,
            false => {
                since(self.watch.moved) >= SETTLING
                    && since(self.watch.returned) >= BETWEEN_RETURNS
                    && (is_home_safe || fits && points(&wanted) + LEAST_RETURN <= points(&current))
            }
        };
        let moves = if is_due { self.move_to(&board, &wanted) } else { Vec::new() };
        if moves.is_empty() && self.watch.detours.is_empty() && fits {
            return None;
        }
        if !moves.is_empty() && !is_in_danger {
            self.watch.returned = self.moment.now_ns;
        }
        self.note_incident(model, &situation);
        let code = match (moves.is_empty(), is_in_danger) {
            (_, true) if !fits && model.fitted.is_some() => Code::ByCapacity,
            (true, _) => Code::Detoured,
            (false, false) => Code::Returning,
            (false, true) => explain::cause(model, &situation),
        };
        Some(Answer::new(code, model, &situation, self.watch, &current, moves))
    }

    fn in_force(&self, row: &RowModel) -> Option<&'a Row> {
        self.rows.get(&(row.kind, &*row.target, &*row.from)).copied()
    }

    /// Drops the detours that are over, and all of them if someone else has changed one.
    fn forget_what_is_not_ours(&mut self) {
        let find = |home: &Row| self.rows.get(&(home.kind, &*home.target, &*home.from)).copied();
        let Watch { detours, has_yielded, .. } = self.watch;
        detours.retain(|Detour { home, after, .. }| {
            find(home).is_some_and(|row| row != home || *after != home.to)
        });
        if detours.iter().any(|detour| find(&detour.home).is_some_and(|row| !detour.explains(row)))
        {
            detours.clear();
            *has_yielded = true;
        }
    }

    /// The weights for `situation`, sought from `start`, and whether they fit.
    fn needed(&self, board: &Board, start: &[u32], situation: &Situation) -> (Vec<u32>, bool) {
        let Situation { conditions, cautious, failing, is_beyond_belief, .. } = situation;
        let floor = self.moment.policy.step.min_weight;
        if *is_beyond_belief {
            return (board.by_capacity(conditions, &vec![false; failing.len()], floor), false);
        }
        match board.cheapest(start, cautious, failing, floor) {
            Some(percents) => (percents, true),
            None => (board.by_capacity(conditions, failing, floor), false),
        }
    }

    /// Records the move to `percents`, and returns each row that it changes, before and after.
    fn move_to(&mut self, board: &Board, percents: &[u32]) -> Vec<(Row, Row)> {
        let mut moves = Vec::new();
        let was_home = self.watch.detours.is_empty();
        for (home, after) in board.rows(percents) {
            let before = self.rows[&(home.kind, &*home.target, &*home.from)];
            if *before != after {
                self.watch.detours.retain(|detour| !detour.is_of(home));
                self.watch.detours.push(Detour {
                    home: home.clone(),
                    after: after.to.clone(),
                    before: before.to.clone(),
                });
                moves.push((before.clone(), after));
            } else if after == *home {
                self.watch.detours.retain(|detour| !detour.is_of(home));
            }
        }
        if !moves.is_empty() {
            self.watch.moved = self.moment.now_ns;
            let incident = self.watch.incident.get_or_insert_default();
            incident.began = if was_home { self.moment.now_ns } else { incident.began };
        }
        moves
    }

    fn note_incident(&mut self, model: &ServiceModel, situation: &Situation) {
        let Some(incident) = &mut self.watch.incident else { return };
        incident.surge =
            incident.surge.max(situation.surge(model).map_or(1.0, |(_, multiple)| multiple));
        incident.lost_capacity |=
            situation.failing.contains(&true) || situation.short_of_pods(model).next().is_some();
    }
}
