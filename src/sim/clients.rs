//! Clients sending their requests.

use rand::RngExt;

use super::draw::{fork, pick};
use super::request::{Event, Origin};
use super::source::{Source, User};
use super::{Arrivals, Mesh};

impl Mesh {
    /// Plans the next request of each of a client's users afresh.
    pub(super) fn restart_client(&mut self, client: usize) {
        let source = &mut self.clients[client];
        for rank in source.users.len()..source.arrivals_at(self.load).users() {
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

    /// Sets what one front multiplies a client's load by.
    pub(super) fn sway(&mut self, client: usize, front: usize, factor: f64) {
        let source = &mut self.clients[client];
        let was_silent = std::mem::replace(&mut source.factors[front], factor) == 0.0;
        // A gamma gap has a memory, so drawing it afresh at every change would bias the rate.
        if was_silent || !matches!(source.arrivals, Arrivals::Bursty { .. }) {
            self.restart_client(client);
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
            None => {
                self.endpoints[endpoint].failures += 1;
                self.failed.push((endpoint, 0.0));
            }
        }
    }

    pub(super) fn answer_user(&mut self, user: usize) {
        if std::mem::take(&mut self.users[user].waiting) {
            self.plan_request(user);
        }
    }

    fn plan_request(&mut self, user: usize) {
        let User { client, rank, turn, ref mut stream, .. } = self.users[user];
        let arrivals = self.clients[client].arrivals_at(self.load);
        if rank < arrivals.users() {
            self.agenda.push(self.now + arrivals.gap(stream), Event::Request { user, turn });
        }
    }
}
