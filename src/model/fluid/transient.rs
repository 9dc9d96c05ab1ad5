//! Mean populations over time: the ODE (3.34), integrated by Dormand and Prince's method.

use ode_solvers::{DVector, Dopri5, OutputType, System};

use super::traffic::Traffic;
use super::{Error, Network};
use crate::model::real::{Lanes, Real};

/// The method is explicit, so it takes a step for every third visit to the fastest phase.
const MAX_STEPS: u32 = 2_000_000;
const TOLERANCE: f64 = 1e-9;

/// A network at one time.
#[derive(Debug, Clone)]
pub struct Moment<R> {
    /// Seconds since the start.
    pub time: f64,
    /// The population of each queue.
    pub populations: Vec<R>,
    /// Each queue's population integrated since the start, for a finite-horizon cost (5.7).
    pub request_seconds: Vec<R>,
    /// The population of every phase, from which another transient can go on.
    pub state: Vec<R>,
}

impl<R: Real> Network<R> {
    /// The state with every client at the start of its class, and nothing else present.
    pub fn initial_state(&self) -> Vec<R> {
        let classes = self.classes.iter();
        classes
            .flat_map(|class| {
                let phases = 0..class.demand.phases().len();
                phases.map(|phase| R::from(if phase == 0 { class.clients } else { 0.0 }))
            })
            .collect()
    }

    /// The network at the start and after each of `intervals` equal parts of `horizon` seconds.
    /// Overloaded queues simply grow.
    ///
    /// # Panics
    ///
    /// If `start` is the state of a network with other phases.
    pub fn transient(
        &self,
        start: &[R],
        horizon: f64,
        intervals: usize,
    ) -> Result<Vec<Moment<R>>, Error> {
        Traffic::of(self)?;
        let phases = self.classes.iter().flat_map(|class| class.demand.phases());
        assert_eq!(start.len(), phases.clone().count(), "one population for each phase");
        let fastest = phases.map(|phase| phase.rate).fold(0.0, f64::max);
        let intervals = intervals.max(1);
        let interval = horizon / intervals as f64;
        if !(interval >= f64::MIN_POSITIVE && horizon * fastest < 3.0 * f64::from(MAX_STEPS)) {
            return Err(Error::Horizon);
        }
        let mut lanes = DVector::zeros((start.len() + self.queues.len()) * R::WIDTH);
        write(start.iter().copied(), &mut lanes);
        // Rounding must not push the last sample past the end.
        let mut solver = self.solver(lanes, interval, horizon + interval * 1e-3);
        solver.integrate().map_err(|_| Error::Horizon)?;
        let samples = solver.y_out().iter().take(intervals + 1).enumerate();
        let moments = samples.map(|(index, lanes)| {
            let mut state = read(lanes);
            let request_seconds = state.split_off(start.len());
            let time = horizon * index as f64 / intervals as f64;
            Moment { time, populations: self.populations(&state), request_seconds, state }
        });
        Ok(moments.collect())
    }

    fn solver(
        &self,
        start: DVector<f64>,
        interval: f64,
        end: f64,
    ) -> Dopri5<f64, DVector<f64>, &Self> {
        // The crate's own step control, without its stop on stiffness: stiff is slow, not wrong.
        let (safety, beta, shrink, grow, first_step, never) = (0.9, 0.04, 0.2, 10.0, 0.0, u32::MAX);
        Dopri5::from_param(
            self,
            0.0,
            end,
            interval,
            start,
            TOLERANCE,
            TOLERANCE,
            safety,
            beta,
            shrink,
            grow,
            end,
            first_step,
            MAX_STEPS,
            never,
            OutputType::Dense,
        )
    }

    fn populations(&self, state: &[R]) -> Vec<R> {
        let mut phases = state.iter().copied();
        let lengths = self.classes.iter().map(|class| class.demand.phases().len());
        self.by_queue(lengths.map(|length| phases.by_ref().take(length).sum()))
    }

    /// The rate of change of every phase, then the population of every queue.
    fn drift(&self, state: &[R]) -> Vec<R> {
        let populations = self.populations(state);
        let shares: Vec<R> =
            self.queues.iter().zip(&populations).map(|(queue, &x)| queue.share(x)).collect();
        let mut entering: Vec<R> = self.classes.iter().map(|class| class.arrival_rate).collect();
        let mut drift = Vec::with_capacity(state.len());
        for class in &self.classes {
            let (mut moving_on, mut finishing) = (R::zero(), R::zero());
            for phase in class.demand.phases() {
                let leaving = state[drift.len()] * shares[class.queue] * phase.rate;
                drift.push(moving_on - leaving);
                moving_on = leaving * phase.onward;
                finishing += leaving - moving_on;
            }
            class.routes.iter().for_each(|&(to, share)| entering[to] += finishing * share);
        }
        let mut first_phase = 0;
        for (class, entering) in self.classes.iter().zip(entering) {
            drift[first_phase] += entering;
            first_phase += class.demand.phases().len();
        }
        drift.extend(populations);
        drift
    }
}

impl<R: Real> System<f64, DVector<f64>> for &Network<R> {
    fn system(&self, _time: f64, state: &DVector<f64>, drift: &mut DVector<f64>) {
        write(self.drift(&read(state)), drift);
    }
}

fn read<R: Lanes>(lanes: &DVector<f64>) -> Vec<R> {
    lanes.as_slice().chunks_exact(R::WIDTH).map(R::read).collect()
}

fn write<R: Lanes>(values: impl IntoIterator<Item = R>, lanes: &mut DVector<f64>) {
    for (value, lanes) in values.into_iter().zip(lanes.as_mut_slice().chunks_exact_mut(R::WIDTH)) {
        value.write(lanes);
    }
}
