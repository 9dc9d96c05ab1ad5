//! Load and pods that change as time passes.

use std::f64::consts::TAU;
use std::mem;

use super::Mesh;
use super::conditions::Trouble;
use super::front::{Front, Recurrence, STEP_SECONDS};
use super::request::Event;

impl Mesh {
    /// Lets the front at `index` act, and plans its next turn.
    pub(super) fn blow(&mut self, index: usize) {
        let mut fronts = mem::take(&mut self.fronts);
        let clients = 0..self.clients.len();
        let next = match &mut fronts[index] {
            Front::Gusts(gusts) => {
                clients.for_each(|client| self.sway(client, index, gusts.next_factor(client)));
                Some(self.now + STEP_SECONDS)
            }
            Front::Day { depth, period } => {
                let factor = 1.0 - *depth * (TAU * self.now / *period).cos();
                clients.for_each(|client| self.sway(client, index, factor));
                Some(self.now + STEP_SECONDS)
            }
            Front::Spell(recurrence) => self.turn_spell(index, recurrence),
            Front::Autoscaler(scaler) => {
                for (pool, count) in scaler.turn(self.now, &self.pods, &self.pools) {
                    self.rescale(pool, count);
                }
                Some(scaler.next_turn())
            }
        };
        self.fronts = fronts;
        if let Some(time) = next {
            self.agenda.push(time, Event::Weather(index));
        }
    }

    /// Begins or ends a spell. Returns when it next does either.
    fn turn_spell(&mut self, index: usize, recurrence: &mut Recurrence) -> Option<f64> {
        let Recurrence { spell, marks, ended, victims } = recurrence;
        let marks = &marks[*ended % marks.len()];
        if let Some(victims) = victims.take() {
            self.relieve(index, &spell.trouble, marks, &victims);
            *ended += 1;
            let next = spell.from + spell.every * *ended as f64;
            return (spell.every > 0.0).then_some(next.max(self.now));
        }
        *victims = Some(self.strike(index, &spell.trouble, marks));
        Some(self.now + spell.lasts)
    }

    /// Returns the pods struck, which are the newest of their pool.
    fn strike(&mut self, index: usize, trouble: &Trouble, marks: &[usize]) -> Vec<usize> {
        let most = match *trouble {
            Trouble::Surge { factor, .. } => {
                marks.iter().for_each(|&client| self.sway(client, index, factor));
                return Vec::new();
            }
            Trouble::Lose { pods, .. }
            | Trouble::Fail { pods, .. }
            | Trouble::Hang { pods, .. } => pods.map_or(usize::MAX, |pods| pods as usize),
        };
        let ready = &self.pools[marks[0]].ready;
        let spared = ready.len().saturating_sub(most);
        let victims = ready[spared..].to_vec();
        match trouble {
            Trouble::Lose { .. } => self.rescale(marks[0], spared),
            Trouble::Fail { .. } => victims.iter().for_each(|&pod| self.pods[pod].failing += 1),
            Trouble::Hang { .. } => victims.iter().for_each(|&pod| self.pods[pod].hanging += 1),
            Trouble::Surge { .. } => {}
        }
        victims
    }

    fn relieve(&mut self, index: usize, trouble: &Trouble, marks: &[usize], victims: &[usize]) {
        match trouble {
            Trouble::Surge { .. } => marks.iter().for_each(|&client| self.sway(client, index, 1.0)),
            Trouble::Lose { .. } => {
                self.rescale(marks[0], self.pools[marks[0]].ready.len() + victims.len());
            }
            Trouble::Fail { .. } => victims.iter().for_each(|&pod| self.pods[pod].failing -= 1),
            Trouble::Hang { .. } => victims.iter().for_each(|&pod| self.wake(pod)),
        }
    }
}
