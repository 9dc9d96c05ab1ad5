//! Where requests come from. An open client is one user who does not wait for replies.

use rand::RngExt;
use rand_distr::{Exp1, Gamma};

use super::draw::{Stream, fork, pick};
use super::engine::{Event, Origin};
use super::plan::{Plan, within};
use super::{Arrivals, Client, Mesh, WorldError};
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

    fn users(self) -> usize {
        match self {
            Self::Closed { users, .. } => users as usize,
            open => usize::from(open.rate() > 0.0),
        }
    }

    fn gap(self, stream: &mut Stream) -> f64 {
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
    locality: Option<usize>,
    pub arrivals: Arrivals,
    stream: Stream,
    /// Positions in [`Mesh::users`].
    users: Vec<usize>,
}

impl Source {
    pub fn new(plan: &Plan, client: &Client, stream: Stream) -> Result<Self, WorldError> {
        client.arrivals.check()?;
        Ok(Self {
            endpoint: plan.endpoint(&client.service, client.path.as_deref())?,
            locality: client.locality.as_deref().map(|name| plan.locality(name)).transpose()?,
            arrivals: client.arrivals,
            stream,
            users: Vec::new(),
        })
    }
}

#[derive(Debug, Clone)]
pub(super) struct User {
    pub address: Name,
    client: usize,
    /// Its position among its client's users. The last ones leave when there are to be fewer.
    rank: usize,
    stream: Stream,
    /// Counts changes to the client, so that a request planned before one can be told apart.
    turn: u32,
    waiting: bool,
}

impl Mesh {
    /// Plans the next request of each of a client's users afresh.
    pub(super) fn restart_client(&mut self, client: usize) {
        let source = &mut self.clients[client];
        for rank in source.users.len()..source.arrivals.scaled(self.load).users() {
            let address = self.tracer.user_address(self.users.len());
            let stream = fork(&mut source.stream);
            source.users.push(self.users.len());
            self.users.push(User { address, client, rank, stream, turn: 0, waiting: false });
        }
        for user in source.users.clone() {
            self.users[user].turn += 1;
            if !self.users[user].waiting {
                self.plan_request(user);
            }
        }
    }

    /// The pods among which a client picks.
    pub(super) fn entry_pods(&self, source: &Source) -> &[usize] {
        let service = self.plan.endpoints[source.endpoint].service;
        let near = source.locality.map(|at| &self.pools[self.plan.pool(service, at)].ready);
        near.filter(|pods| !pods.is_empty()).unwrap_or(&self.ready[service])
    }

    pub(super) fn send_request(&mut self, user: usize, turn: u32) {
        if self.users[user].turn != turn {
            return;
        }
        let mut stream = fork(&mut self.users[user].stream);
        let source = &self.clients[self.users[user].client];
        let (endpoint, pods) = (source.endpoint, self.entry_pods(source));
        let uniform = stream.random();
        let pod = (!pods.is_empty()).then(|| pick(pods, uniform));
        if pod.is_some() && matches!(source.arrivals, Arrivals::Closed { .. }) {
            self.users[user].waiting = true;
        } else {
            self.plan_request(user);
        }
        match pod {
            Some(pod) => {
                let trace = self.tracer.new_trace();
                self.arrive(pod, endpoint, Origin::User(user), trace, stream);
            }
            None => self.endpoints[endpoint].failures += 1,
        }
    }

    pub(super) fn answer_user(&mut self, user: usize) {
        if std::mem::take(&mut self.users[user].waiting) {
            self.plan_request(user);
        }
    }

    fn plan_request(&mut self, user: usize) {
        let User { client, rank, turn, ref mut stream, .. } = self.users[user];
        let arrivals = self.clients[client].arrivals.scaled(self.load);
        if rank < arrivals.users() {
            self.agenda.push(self.now + arrivals.gap(stream), Event::Request { user, turn });
        }
    }
}
