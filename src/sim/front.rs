//! The state of the weather.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::WorldError;
use super::autoscaler::Scaler;
use super::conditions::{Spell, Trouble, Weather};
use super::draw::{Stream, fork};
use super::plan::{Plan, TIMES, within};

/// How often gusts and the time of day set the clients' loads, in seconds.
pub(super) const STEP_SECONDS: f64 = 1.0;
/// A gust is cut off at this many deviations, which bounds the load.
const STRONGEST_GUST: f64 = 5.0;

/// One piece of [`Weather`], under way.
#[derive(Debug, Clone)]
pub(super) enum Front {
    Gusts(Gusts),
    Day { depth: f64, period: f64 },
    Spell(Recurrence),
    Autoscaler(Scaler),
}

/// An Ornstein-Uhlenbeck process for each client.
#[derive(Debug, Clone)]
pub(super) struct Gusts {
    deviation: f64,
    /// The correlation of one step with the next.
    memory: f64,
    /// In deviations.
    levels: Vec<f64>,
    stream: Stream,
}

#[derive(Debug, Clone)]
pub(super) struct Recurrence {
    pub spell: Spell,
    /// For each locality that it visits, the clients or the pool that it strikes there.
    pub marks: Vec<Vec<usize>>,
    pub ended: usize,
    /// The pods struck, while it lasts.
    pub victims: Option<Vec<usize>>,
}

impl Weather {
    /// The most that it multiplies a client's load by.
    pub fn peak(&self) -> f64 {
        match *self {
            Self::Gusts { deviation, .. } => (STRONGEST_GUST * deviation).exp(),
            Self::Day { depth, .. } => 1.0 + depth,
            Self::Spell(Spell { trouble: Trouble::Surge { factor, .. }, .. }) => factor.max(1.0),
            Self::Spell(_) | Self::Autoscaler(_) => 1.0,
        }
    }
}

impl Front {
    pub fn new(plan: &Plan, weather: &Weather, seeds: &mut Stream) -> Result<Self, WorldError> {
        let mut stream = fork(seeds);
        Ok(match *weather {
            Weather::Gusts { deviation, correlation } => {
                within("the deviation of gusts", deviation, 0.0..=1.0)?;
                let levels = plan.world.clients.iter().map(|_| stream.sample(StandardNormal));
                let (levels, memory) = (levels.collect(), (-STEP_SECONDS / correlation).exp());
                Self::Gusts(Gusts { deviation, memory, levels, stream })
            }
            Weather::Day { depth, period } => {
                within("the depth of a day", depth, 0.0..=0.99)?;
                within("the period of a day", period, STEP_SECONDS..=*TIMES.end())?;
                Self::Day { depth, period }
            }
            Weather::Spell(ref spell) => Self::Spell(Recurrence::new(plan, spell)?),
            Weather::Autoscaler(ref spec) => Self::Autoscaler(Scaler::new(plan, spec, stream)?),
        })
    }

    /// When it first acts.
    pub fn start(&self) -> f64 {
        if let Self::Spell(recurrence) = self { recurrence.spell.from } else { 0.0 }
    }
}

impl Gusts {
    pub fn next_factor(&mut self, client: usize) -> f64 {
        let Self { deviation, memory, .. } = *self;
        let news: f64 = self.stream.sample(StandardNormal);
        let level = &mut self.levels[client];
        *level = memory * *level + (1.0 - memory * memory).sqrt() * news;
        (deviation * (level.min(STRONGEST_GUST) - deviation / 2.0)).exp()
    }
}

impl Recurrence {
    fn new(plan: &Plan, spell: &Spell) -> Result<Self, WorldError> {
        within("the length of a spell", spell.lasts, STEP_SECONDS..=*TIMES.end())?;
        if spell.every > 0.0 {
            within("`every` of a spell", spell.every, spell.lasts..=*TIMES.end())?;
        }
        if let Trouble::Surge { factor, .. } = spell.trouble {
            within("the factor of a surge", factor, 0.0..=1e3)?;
        }
        let marks = |locality: &String| {
            plan.locality(locality)?;
            Ok(match &spell.trouble {
                Trouble::Surge { client: Some(client), .. } => vec![plan.client(client)?],
                Trouble::Surge { client: None, .. } => (plan.world.clients.iter().enumerate())
                    .filter(|(_, client)| client.locality.as_ref() == Some(locality))
                    .map(|(index, _)| index)
                    .collect(),
                Trouble::Lose { service, .. }
                | Trouble::Fail { service, .. }
                | Trouble::Hang { service, .. } => vec![plan.pool_named(service, locality)?],
            })
        };
        let visited =
            if spell.localities.is_empty() { &plan.world.localities } else { &spell.localities };
        let marks = visited.iter().map(marks).collect::<Result<_, WorldError>>()?;
        Ok(Self { spell: spell.clone(), marks, ended: 0, victims: None })
    }
}
