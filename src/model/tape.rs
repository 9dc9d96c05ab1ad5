//! Gradients of a few outputs by many inputs, in time that grows with the computation alone.
//!
//! Dual numbers differentiate each small step by its own inputs. The tape keeps those Jacobians,
//! and chains them from the outputs back, which is the cheaper order when the outputs are few.

use std::cell::{Cell, RefCell};
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};

use nalgebra::SVector;
use num_dual::{Derivative, Dual64, DualSVec64};
use rayon::prelude::*;

use super::Scalar;

/// The most inputs of one step.
const INPUTS: usize = 4;
/// Outputs chained back in one sweep, in vector lanes.
const LANES: usize = 8;

/// The steps taken from some inputs.
#[derive(Debug, Default)]
pub struct Tape {
    /// In the order of their `to`.
    edges: RefCell<Vec<Edge>>,
    slots: Cell<u32>,
    inputs: Cell<usize>,
}

/// The derivative of one slot by an earlier one.
#[derive(Debug, Clone, Copy)]
struct Edge {
    from: u32,
    to: u32,
    slope: f64,
}

/// A value, with its derivative by the one slot of a tape that it depends on, if any.
#[derive(Debug, Clone, Copy)]
pub struct Taped<'t> {
    dual: Dual64,
    slot: Option<(&'t Tape, u32)>,
}

impl Tape {
    /// Starts afresh from these inputs.
    pub fn inputs(&mut self, values: impl IntoIterator<Item = f64>) -> (&Self, Vec<Taped<'_>>) {
        *self = Self::default();
        let tape = &*self;
        let inputs: Vec<Taped> = values.into_iter().map(|value| tape.record(value, [])).collect();
        tape.inputs.set(inputs.len());
        (tape, inputs)
    }

    fn record(&self, value: f64, slopes: impl IntoIterator<Item = (u32, f64)>) -> Taped<'_> {
        let to = self.slots.replace(self.slots.get() + 1);
        let edges = slopes.into_iter().map(|(from, slope)| Edge { from, to, slope });
        self.edges.borrow_mut().extend(edges);
        Taped { dual: Dual64::new(value, 1.0), slot: Some((self, to)) }
    }

    /// For each of `outputs`, its derivative by each input.
    pub fn gradients(&self, outputs: &[Taped]) -> Vec<Vec<f64>> {
        let (edges, slots, inputs) = (self.edges.borrow(), self.slots.get(), self.inputs.get());
        let edges = edges.as_slice();
        let sweep = |seeds: &[Option<(u32, f64)>]| {
            let mut slopes = vec![[0.0; LANES]; slots as usize];
            for (lane, seed) in seeds.iter().enumerate() {
                seed.iter().for_each(|&(slot, slope)| slopes[slot as usize][lane] = slope);
            }
            for &Edge { from, to, slope } in edges.iter().rev() {
                let after = slopes[to as usize];
                for (before, after) in slopes[from as usize].iter_mut().zip(after) {
                    *before += slope * after;
                }
            }
            let gradient = |lane: usize| slopes[..inputs].iter().map(|of| of[lane]).collect();
            (0..seeds.len()).map(gradient).collect::<Vec<Vec<f64>>>()
        };
        let seeds: Vec<_> = outputs.iter().map(Taped::slope).collect();
        seeds.par_chunks(LANES).flat_map_iter(sweep).collect()
    }
}

impl Taped<'_> {
    fn slope(&self) -> Option<(u32, f64)> {
        self.slot.map(|(_, slot)| (slot, self.dual.eps))
    }

    /// Only a step with two variable inputs needs a slot of its own.
    #[inline]
    fn with(self, other: Self, step: impl Fn(Dual64, Dual64) -> Dual64) -> Self {
        let (Some((tape, ours)), Some((_, theirs))) = (self.slot, other.slot) else {
            return Self { dual: step(self.dual, other.dual), slot: self.slot.or(other.slot) };
        };
        let by_ours = step(self.dual, other.dual.re.into());
        let by_theirs = step(self.dual.re.into(), other.dual);
        tape.record(by_ours.re, [(ours, by_ours.eps), (theirs, by_theirs.eps)])
    }
}

impl Scalar for Taped<'_> {
    type Local = DualSVec64<INPUTS>;

    fn value(&self) -> f64 {
        self.dual.re
    }

    fn through<const I: usize, const O: usize>(
        inputs: [Self; I],
        function: impl FnOnce([Self::Local; I]) -> [Self::Local; O],
    ) -> [Self; O] {
        const { assert!(I <= INPUTS) };
        let seeded = std::array::from_fn(|lane| {
            let Dual64 { re, eps, .. } = inputs[lane].dual;
            Self::Local::new(re, Derivative::some(SVector::ith(lane, eps)))
        });
        let tape = inputs.iter().find_map(|input| input.slot);
        function(seeded).map(|output| match (tape, output.eps.0) {
            (Some((tape, _)), Some(slopes)) => {
                let slopes = inputs.iter().zip(&slopes);
                tape.record(output.re, slopes.filter_map(|(of, &by)| Some((of.slot?.1, by))))
            }
            _ => output.re.into(),
        })
    }
}

impl From<f64> for Taped<'_> {
    fn from(value: f64) -> Self {
        Self { dual: value.into(), slot: None }
    }
}

macro_rules! arithmetic {
    ($($operator:ident $method:ident),*) => {$(
        impl $operator for Taped<'_> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.with(other, $operator::$method)
            }
        }

        impl $operator<f64> for Taped<'_> {
            type Output = Self;

            fn $method(self, other: f64) -> Self {
                Self { dual: self.dual.$method(other), ..self }
            }
        }
    )*};
}

arithmetic!(Add add, Sub sub, Mul mul, Div div);

impl Neg for Taped<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        Self { dual: -self.dual, ..self }
    }
}

impl AddAssign for Taped<'_> {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Taped<'_> {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(0.0.into(), Add::add)
    }
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;
    use num_dual::DualNum;

    use super::*;

    #[test]
    fn gradients_are_those_of_calculus() {
        let mut tape = Tape::default();
        let (tape, inputs) = tape.inputs([2.0, 3.0]);
        let (x, y) = (inputs[0], inputs[1]);
        let [power, constant] = Taped::through([x * 2.0, y], |[a, b]| [a.powd(b), 7.0.into()]);
        // More outputs than one sweep has lanes.
        let outputs = [x * x / y - x, power, constant].repeat(4);
        let expected = [[1.0 / 3.0, -4.0 / 9.0], [96.0, 64.0 * 4f64.ln()], [0.0; 2]].repeat(4);
        let found = tape.gradients(&outputs);
        assert_relative_eq!(found.concat()[..], expected.concat()[..], max_relative = 1e-12);
    }
}
