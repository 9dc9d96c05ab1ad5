//! Where requests come from. An open client is one user who does not wait for replies.

use rand::RngExt;
use rand_distr::{Exp1, Gamma};

use super::draw::Stream;
use super::plan::{Plan, within};
use super::{Arrivals, Client, WorldError};
use crate::telemetry::Name;

impl Arrivals {
    pub(super) fn check(self) -> Result<(), WorldError> {
        match self {
            Self::Poisson(rate) => within("a client's rate", rate, 0.0..=1e6),
            Self::Bursty { rate, variation } => {
                within("a client's variation", variation, 0.01..=10.0)?;
                Self::Poisson(rate).check()
            }
            Self::Closed { users, think } => {
                within("a number of users", f64::from(users), 0.0..=1e5)?;
                within("a think time", think, 1e-6..=1e6)
            }
        }
    }

    pub(super) fn scaled(self, load: f64) -> Self {
        match self {
            Self::Poisson(rate) => Self::Poisson(rate * load),
            Self::Bursty { rate, variation } => Self::Bursty { rate: rate * load, variation },
            Self::Closed { users, think } => {
                Self::Closed { users: (f64::from(users) * load).round() as u32, think }
            }
        }
    }

    /// Requests a second. For closed clients, the rate they would reach if replies took no time.
    pub fn rate(self) -> f64 {
        match self {
            Self::Poisson(rate) | Self::Bursty { rate, .. } => rate,
            Self::Closed { users, think } => f64::from(users) / think,
        }
    }

    pub(super) fn users(self) -> usize {
        match self {
            Self::Closed { users, .. } => users as usize,
            open => usize::from(open.rate() > 0.0),
        }
    }

    pub(super) fn gap(self, stream: &mut Stream) -> f64 {
        match self {
            Self::Poisson(rate) => stream.sample::<f64, _>(Exp1) / rate,
            Self::Closed { think, .. } => stream.sample::<f64, _>(Exp1) * think,
            Self::Bursty { rate, variation } => {
                let scale = variation * variation;
                let gaps = Gamma::new(scale.recip(), scale).expect("the variation was checked");
                stream.sample(gaps) / rate
            }
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Source {
    pub endpoint: usize,
    pub locality: Option<usize>,
    pub arrivals: Arrivals,
    /// What each front multiplies its load by.
    pub factors: Vec<f64>,
    pub stream: Stream,
    /// Positions in the mesh's users.
    pub users: Vec<usize>,
}

impl Source {
    pub fn new(plan: &Plan, client: &Client, stream: Stream) -> Result<Self, WorldError> {
        client.arrivals.check()?;
        Ok(Self {
            endpoint: plan.endpoint(&client.service, client.path.as_deref())?,
            locality: client.locality.as_deref().map(|name| plan.locality(name)).transpose()?,
            arrivals: client.arrivals,
            factors: Vec::new(),
            stream,
            users: Vec::new(),
        })
    }

    /// When it calls, under the mesh's `load` and the present weather.
    pub fn arrivals_at(&self, load: f64) -> Arrivals {
        self.arrivals.scaled(self.factors.iter().fold(load, |load, factor| load * factor))
    }
}

#[derive(Debug, Clone)]
pub(super) struct User {
    pub address: Name,
    pub client: usize,
    /// Its position among its client's users. The last ones leave when there are to be fewer.
    pub rank: usize,
    pub stream: Stream,
    /// Counts changes to the client, so that a request planned before one can be told apart.
    pub turn: u32,
    pub waiting: bool,
}
