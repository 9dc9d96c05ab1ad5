//! The throughputs of closed chains.
//!
//! Little's law gives one equation a chain: the time of a round equals clients over throughput.
//! Together they are the gradient of a strictly convex function, because slowdown grows with load.
//! So the root is unique, and Newton's method with a line search reaches it from anywhere.

use nalgebra::{DMatrix, DVector};
use num_dual::Dual64;

use super::{Error, Queue};
use crate::model::{Real, root};

const MAX_STEPS: usize = 200;

/// Closed chains competing with each other, and with open chains, for the same queues.
pub struct Contention<'a, R> {
    pub queues: &'a [Queue],
    pub knee: f64,
    /// The load of the open chains on each queue.
    pub open_load: Vec<R>,
    pub clients: Vec<f64>,
    /// For each chain, the work of one round in each queue.
    pub demands: Vec<Vec<R>>,
}

impl<R: Real> Contention<'_, R> {
    /// Rounds a second in each chain.
    pub fn throughputs(&self) -> Result<Vec<R>, Error> {
        if self.clients.is_empty() {
            return Ok(Vec::new());
        }
        let real = self.real();
        let root = real.solve()?;
        // One more Newton step, from the root, carries the derivatives.
        let inverse = real.jacobian(&root).try_inverse().ok_or(Error::NotConverged)?;
        let root: Vec<R> = root.iter().map(|&throughput| R::from(throughput)).collect();
        let residuals = self.residuals(&root);
        let step =
            |chain| residuals.iter().zip(&inverse.row(chain)).map(|(&r, &w)| r * w).sum::<R>();
        Ok(root.iter().enumerate().map(|(chain, &throughput)| throughput - step(chain)).collect())
    }

    fn real(&self) -> Contention<'_, f64> {
        let real = |values: &Vec<R>| values.iter().map(|value| value.re()).collect();
        Contention {
            queues: self.queues,
            knee: self.knee,
            open_load: real(&self.open_load),
            clients: self.clients.clone(),
            demands: self.demands.iter().map(real).collect(),
        }
    }

    fn load(&self, queue: usize, throughputs: &[R]) -> R {
        let closed = self.demands.iter().zip(throughputs).map(|(demands, &x)| demands[queue] * x);
        self.open_load[queue] + closed.sum::<R>()
    }

    fn round_times(&self, throughputs: &[R]) -> Vec<R> {
        let mut times = vec![R::zero(); throughputs.len()];
        for (id, queue) in self.queues.iter().enumerate() {
            let slowdown = queue.slowdown(self.load(id, throughputs), self.knee);
            for (time, demands) in times.iter_mut().zip(&self.demands) {
                *time += demands[id] * slowdown;
            }
        }
        times
    }

    fn residuals(&self, throughputs: &[R]) -> Vec<R> {
        let times = self.round_times(throughputs).into_iter().enumerate();
        times.map(|(chain, time)| time - throughputs[chain].recip() * self.clients[chain]).collect()
    }
}

impl Contention<'_, f64> {
    fn solve(&self) -> Result<DVector<f64>, Error> {
        let unhindered = DVector::from(self.round_times(&vec![0.0; self.clients.len()]));
        let mut at = DVector::from(self.clients.clone()).component_div(&unhindered) * 1e-12;
        for _ in 0..MAX_STEPS {
            let residuals = DVector::from(self.residuals(at.as_slice()));
            let step = self.jacobian(&at).lu().solve(&-&residuals).ok_or(Error::NotConverged)?;
            if step.iter().zip(&at).all(|(change, value)| change.abs() <= 1e-13 * value) {
                return Ok(at + step);
            }
            let overshoots = |length: f64| {
                let there = &at + &step * length;
                let slope = || DVector::from(self.residuals(there.as_slice())).dot(&step);
                there.min() <= 0.0 || slope() > -0.01 * residuals.dot(&step)
            };
            let length = if overshoots(1.0) { root::bisect(0.0..1.0, overshoots) } else { 1.0 };
            at += step * length;
        }
        Err(Error::NotConverged)
    }

    /// The residuals' Jacobian at the root. Elsewhere its diagonal holds the round's time where
    /// the true one has clients over throughput, which gets away from a low start in one step.
    fn jacobian(&self, at: &DVector<f64>) -> DMatrix<f64> {
        let times = DVector::from(self.round_times(at.as_slice()));
        let mut jacobian = DMatrix::from_diagonal(&times.component_div(at));
        for (id, queue) in self.queues.iter().enumerate() {
            let load = Dual64::new(self.load(id, at.as_slice()), 1.0);
            let demands = DVector::from_fn(at.len(), |chain, _| self.demands[chain][id]);
            jacobian.ger(queue.slowdown(load, self.knee).eps, &demands, &demands, 1.0);
        }
        jacobian
    }
}
