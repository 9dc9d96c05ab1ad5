//! The numbers that flows and costs are computed with.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};

use super::Real;

/// A number that has arithmetic of its own, and leaves any other function to a [`Real`]. Every
/// `Real` is one, and so is a number on a tape.
pub trait Scalar:
    Copy
    + From<f64>
    + Sum
    + AddAssign
    + Neg<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
{
    /// What the other functions are computed in.
    type Local: Real;

    /// The value, without derivatives.
    fn value(&self) -> f64;

    /// A `function` of at most four `inputs`.
    fn through<const I: usize, const O: usize>(
        inputs: [Self; I],
        function: impl FnOnce([Self::Local; I]) -> [Self::Local; O],
    ) -> [Self; O];

    /// A `function` of this number alone.
    fn apply(self, function: impl FnOnce(Self::Local) -> Self::Local) -> Self {
        Self::through([self], |[input]| [function(input)])[0]
    }
}

impl<R: Real> Scalar for R {
    type Local = R;

    fn value(&self) -> f64 {
        self.re()
    }

    fn through<const I: usize, const O: usize>(
        inputs: [R; I],
        function: impl FnOnce([R; I]) -> [R; O],
    ) -> [R; O] {
        function(inputs)
    }
}
