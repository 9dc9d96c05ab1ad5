//! The running moments of a sample.

use super::estimate::Estimate;

/// The running count, mean and variance of samples.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moments {
    /// How many samples.
    pub count: f64,
    /// Their sum.
    pub sum: f64,
    squares: f64,
}

impl Moments {
    /// Takes in one more sample.
    pub fn add(&mut self, sample: f64) {
        self.count += 1.0;
        self.sum += sample;
        self.squares += sample * sample;
    }

    /// The mean; zero without samples.
    pub fn mean(&self) -> f64 {
        self.sum / self.count.max(1.0)
    }

    /// The variance of the samples.
    pub fn variance(&self) -> f64 {
        (self.squares / self.count.max(1.0) - self.mean().powi(2)).max(0.0)
    }

    /// The variance over the squared mean.
    pub fn squared_variation(&self) -> f64 {
        if self.sum > 0.0 { self.variance() / self.mean().powi(2) } else { 0.0 }
    }

    /// The logarithm of the mean of positive samples. A few samples understate their own spread,
    /// so one of variation one is added to them.
    pub fn ln_mean(&self) -> Option<Estimate> {
        let spread = (self.squared_variation() * self.count + 1.0) / (self.count + 1.0);
        (self.sum > 0.0)
            .then(|| Estimate { value: self.mean().ln(), variance: spread / self.count })
    }
}

impl FromIterator<f64> for Moments {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        let mut moments = Self::default();
        samples.into_iter().for_each(|sample| moments.add(sample));
        moments
    }
}
