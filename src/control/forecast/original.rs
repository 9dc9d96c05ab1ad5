//! The weights of splits that are not the controller's: the original, and Istio's own.

use foldhash::HashMap;
use itertools::Itertools;

use super::splits::{Choice, Splits, SteeredRow};
use super::steered::SteeredModel;
use crate::api::row::Row;
use crate::mesh::locality;
use crate::mesh::target::{Routing, Target};

impl SteeredModel {
    /// The weights under the `originals` of `targets`. Where those have no row, Istio goes by pods;
    /// but a target that is as it was has the split that was observed.
    pub fn original(&self, targets: &[Target], originals: &[Row]) -> Vec<f64> {
        let by_target: HashMap<_, Vec<&Row>> =
            originals.iter().into_group_map_by(|row| (row.kind, &row.target)).into_iter().collect();
        self.by_row(|split, choice| {
            let target = &targets[split.target];
            let rows = by_target.get(&(target.kind, &target.name)).map_or(&[][..], Vec::as_slice);
            let is_in_force =
                |row: &&&Row| row.from == split.from || locality::covers(&row.from, &split.from);
            match rows.iter().find(is_in_force) {
                _ if rows.iter().copied().eq(&target.rows()) => choice.share,
                Some(row) => self.weight_in(row, split, choice),
                None => self.pods_of(choice),
            }
        })
    }

    /// The weights of Istio's locality failover: the caller's zone if it has pods, or else its region.
    pub fn failover(&self, targets: &[Target]) -> Vec<f64> {
        self.by_row(|split, choice| {
            if matches!(targets[split.target].routing, Routing::Routes(_)) {
                return choice.share;
            }
            let nearness = |choice: &Choice| {
                let (from, to) = (locality::spoken(&split.from), locality::spoken(&choice.key));
                let common = from.split('/').zip(to.split('/')).take_while(|(a, b)| a == b).count();
                (!choice.pools.is_empty()).then_some(common)
            };
            let nearest =
                self.splits.choices[split.choices.clone()].iter().filter_map(nearness).max();
            if nearness(choice) == nearest { self.pods_of(choice) } else { 0.0 }
        })
    }

    fn pods_of(&self, choice: &Choice) -> f64 {
        choice.pools.iter().map(|&pool| self.application.pools[pool].pods).sum()
    }

    /// A key that takes in several choices is shared by their pods.
    fn weight_in(&self, row: &Row, split: &SteeredRow, choice: &Choice) -> f64 {
        let part = |key: &String| {
            let takes_in = |choice: &&Choice| locality::covers(key, &choice.key);
            let all = self.splits.choices[split.choices.clone()].iter().filter(takes_in);
            match all.map(|choice| self.pods_of(choice)).sum::<f64>() {
                _ if *key == choice.key => 1.0,
                pods if takes_in(&choice) && pods > 0.0 => self.pods_of(choice) / pods,
                _ => 0.0,
            }
        };
        row.to.iter().map(|(key, &weight)| part(key) * f64::from(weight)).sum()
    }

    /// Relative weights, with each row brought to a sum of one.
    fn by_row(&self, weight: impl Fn(&SteeredRow, &Choice) -> f64) -> Vec<f64> {
        let Splits { rows, choices, .. } = &self.splits;
        let of_row = |row: &SteeredRow| {
            let choices = &choices[row.choices.clone()];
            let weights = choices.iter().map(|choice| weight(row, choice)).collect_vec();
            let total: f64 = weights.iter().sum();
            let share = |(weight, choice): (f64, &Choice)| {
                if total > 0.0 { weight / total } else { choice.share }
            };
            weights.into_iter().zip(choices).map(share).collect_vec()
        };
        rows.iter().flat_map(of_row).collect()
    }
}

impl Splits {
    /// Stops steering the targets that `is_aside`. Their calls keep the split that they have.
    pub fn set_aside(&mut self, is_aside: impl Fn(usize) -> bool) {
        let old = std::mem::take(&mut self.choices);
        let mut positions = vec![None; old.len()];
        self.rows.retain(|row| !is_aside(row.target));
        for row in &mut self.rows {
            let first = self.choices.len();
            for choice in row.choices.clone() {
                positions[choice] = Some(self.choices.len());
                self.choices.push(old[choice].clone());
            }
            row.choices = first..self.choices.len();
        }
        let rebind = |choice: &mut Option<usize>, part: &mut f64| {
            if let Some(was) = choice.take() {
                *choice = positions[was];
                *part *= if choice.is_some() { 1.0 } else { old[was].share.max(1e-9) };
            }
            choice.is_some()
        };
        self.bindings.retain_mut(|binding| {
            let mut is_steered = false;
            for group in &mut binding.0 {
                is_steered |= rebind(&mut group.choice, &mut group.part);
                for way in &mut group.ways {
                    is_steered |= rebind(&mut way.choice, &mut way.part);
                }
            }
            is_steered
        });
    }
}
