//! The numbers that the model computes with.

use nalgebra::SVector;
use num_dual::{Derivative, Dual64, DualSVec64};

/// A number the model computes with: `f64`, or a dual number that carries derivatives.
pub trait Real: num_dual::DualNum<Primitive = f64> + Lanes + Copy + Send + Sync {}

impl<T: num_dual::DualNum<Primitive = f64> + Lanes + Copy + Send + Sync> Real for T {}

/// A number laid out as plain floats, which is all that the ODE solver takes. Derivatives become
/// extra states, so its error control covers them too.
pub trait Lanes: Sized {
    /// How many floats: the value, then its derivatives.
    const WIDTH: usize;
    /// The number that [`Lanes::write`] wrote.
    fn read(lanes: &[f64]) -> Self;
    /// Fills `WIDTH` floats.
    fn write(self, lanes: &mut [f64]);
    /// Whether it depends on none of the variables.
    fn is_constant(&self) -> bool;
}

impl Lanes for f64 {
    const WIDTH: usize = 1;

    fn read(lanes: &[f64]) -> Self {
        lanes[0]
    }

    fn write(self, lanes: &mut [f64]) {
        lanes[0] = self;
    }

    fn is_constant(&self) -> bool {
        true
    }
}

impl Lanes for Dual64 {
    const WIDTH: usize = 2;

    fn read(lanes: &[f64]) -> Self {
        Self::new(lanes[0], lanes[1])
    }

    fn write(self, lanes: &mut [f64]) {
        lanes.copy_from_slice(&[self.re, self.eps]);
    }

    fn is_constant(&self) -> bool {
        self.eps == 0.0
    }
}

impl<const N: usize> Lanes for DualSVec64<N> {
    const WIDTH: usize = N + 1;

    fn read(lanes: &[f64]) -> Self {
        Self::new(lanes[0], Derivative::some(SVector::from_column_slice(&lanes[1..])))
    }

    fn write(self, lanes: &mut [f64]) {
        lanes[0] = self.re;
        lanes[1..].copy_from_slice(self.eps.0.unwrap_or_else(SVector::zeros).as_slice());
    }

    fn is_constant(&self) -> bool {
        self.eps.0.is_none()
    }
}
