//! The life of a request in a pod. A [`Visit`] is what a server span covers.

use std::mem;

use rand::RngExt;

use super::Mesh;
use super::draw::Stream;
use super::nature::Caller;
use super::plan::Op;
use super::request::{Attempt, Ending, Event, Origin, Span, Visit};

/// How long a pod takes to refuse a request, in seconds.
const REFUSAL_SECONDS: f64 = 0.001;

impl Mesh {
    pub(super) fn handle(&mut self, event: Event) {
        let mut if_open = |hop, serial, act: fn(&mut Self, usize, Attempt)| {
            if let Some(attempt) = self.open_try(hop, serial) {
                act(self, hop, attempt);
            }
        };
        match event {
            Event::Delivered { hop, serial } => if_open(hop, serial, Self::deliver),
            Event::Replied { hop, serial } => if_open(hop, serial, Self::end_try),
            Event::Expired { hop, serial } => if_open(hop, serial, Self::expire),
            Event::Request { user, turn } => self.send_request(user, turn),
            Event::Worked { pod, turn } => self.finish_work(pod, turn),
            Event::Admitted(visit) => self.proceed(visit),
            Event::Refused(visit) => self.respond(visit),
            Event::Retry(hop) => self.attempt(hop),
            Event::Ended(hop) => self.end_call(hop),
            Event::Weather(front) => self.blow(front),
        }
    }

    pub(super) fn arrive(
        &mut self,
        pod: usize,
        endpoint: usize,
        origin: Origin,
        parent: Span,
        mut stream: Stream,
    ) {
        let pool = self.pool_of(pod);
        self.pools[pool].requests += 1;
        let refusal = match stream.random_bool(self.pools[pool].error_share) {
            true => Some(Ending::Failed),
            false => self.refusal(pod, origin),
        };
        let ending = refusal.unwrap_or(Ending::Served);
        let span = Span { ending, ..self.tracer.child(parent, self.now) };
        let visit = Visit { span, pod, endpoint, origin, stream, next_op: 0, replies_due: 0 };
        let visit = self.visits.insert(visit);
        if let Origin::Hop(hop) = origin
            && let Some(attempt) = &mut self.hops[hop].attempt
        {
            attempt.visit = Some(visit);
        }
        if refusal.is_some() {
            self.agenda.push(self.now + REFUSAL_SECONDS, Event::Refused(visit));
        } else if self.pods[pod].hanging > 0 {
            self.pods[pod].held.push(visit);
        } else if self.pods[pod].admit(self.now, visit) {
            self.proceed(visit);
        }
    }

    /// Ends one hang of `pod`. After the last, it starts on the requests that are still wanted.
    pub(super) fn wake(&mut self, pod: usize) {
        self.pods[pod].hanging -= 1;
        if self.pods[pod].hanging > 0 {
            return;
        }
        for visit in mem::take(&mut self.pods[pod].held) {
            if self.visits[visit].origin == Origin::Gone {
                self.visits.remove(visit);
            } else if self.pods[pod].admit(self.now, visit) {
                self.proceed(visit);
            }
        }
    }

    /// Runs a visit's program until it must wait, or ends.
    pub(super) fn proceed(&mut self, key: usize) {
        loop {
            let visit = &mut self.visits[key];
            if visit.replies_due > 0 {
                return;
            }
            let op = self.plan.endpoints[visit.endpoint].ops.get(visit.next_op);
            let pod = visit.pod;
            visit.next_op += 1;
            match op.copied().filter(|_| visit.span.ending == Ending::Served) {
                Some(Op::Work(work)) => {
                    let demand = work.sample(&mut visit.stream) * self.slowdown_of(pod);
                    self.pods[pod].start_work(self.now, key, demand);
                    return self.forecast(pod);
                }
                Some(Op::Calls { first, end }) => {
                    (first..end).for_each(|site| self.call(key, self.plan.sites[site]));
                }
                None => {
                    if let Some(next) = self.pods[pod].release(self.now) {
                        self.agenda.push(self.now, Event::Admitted(next));
                    }
                    return self.respond(key);
                }
            }
        }
    }

    /// The caller resets its try. The pod's sidecar ends the span; the application does not notice.
    pub(super) fn abandon(&mut self, key: usize) {
        let mut visit = self.visits[key].clone();
        self.visits[key].origin = Origin::Gone;
        visit.span.ending = Ending::Abandoned;
        self.report(&visit);
    }

    /// How `pod` turns away a request that arrives now; none if it takes it on.
    fn refusal(&mut self, pod: usize, origin: Origin) -> Option<Ending> {
        let forbidden = &self.plan.natures[self.pods[pod].service].forbidden;
        if !forbidden.is_empty() && self.caller(origin).is_some_and(|it| forbidden.contains(&it)) {
            return Some(Ending::Forbidden);
        }
        if self.pods[pod].failing > 0 || self.pods[pod].is_full() {
            return Some(Ending::Failed);
        }
        let (now, in_hand, pool) = (self.now, self.pods[pod].in_hand(), self.pool_of(pod));
        let pool = &mut self.pools[pool];
        let admitted = self.pods[pod].gate.as_mut().is_none_or(|gate| gate.admits(now, in_hand))
            && pool.gate.as_mut().is_none_or(|gate| {
                gate.admits(now, pool.ready.iter().map(|&pod| self.pods[pod].in_hand()).sum())
            });
        (!admitted).then_some(Ending::Shed)
    }

    fn caller(&self, origin: Origin) -> Option<Caller> {
        match origin {
            Origin::User(user) => Some(Caller::Client(self.users[user].client)),
            Origin::Hop(hop) => Some(Caller::Service(self.pods[self.hops[hop].from].service)),
            Origin::Gone => None,
        }
    }

    /// How many times longer than usual the work that starts now in `pod` takes.
    fn slowdown_of(&self, pod: usize) -> f64 {
        let age = self.now - self.pods[pod].ready_since;
        let cold = self.plan.natures[self.pods[pod].service].cold.filter(|cold| age < cold.lasts);
        self.pools[self.pool_of(pod)].slowdown * cold.map_or(1.0, |cold| cold.factor)
    }

    fn forecast(&mut self, pod: usize) {
        if let Some(time) = self.pods[pod].next_finish() {
            self.agenda.push(time, Event::Worked { pod, turn: self.pods[pod].turn });
        }
    }

    fn finish_work(&mut self, pod: usize, turn: u32) {
        if self.pods[pod].turn == turn
            && let Some(visit) = self.pods[pod].finish_work(self.now)
        {
            self.forecast(pod);
            self.proceed(visit);
        }
    }

    fn respond(&mut self, key: usize) {
        let visit = self.visits.remove(key);
        match visit.origin {
            Origin::User(user) => self.answer_user(user),
            Origin::Hop(key) => {
                let hop = &mut self.hops[key];
                hop.span.ending = visit.span.ending;
                if let Some(attempt) = &mut hop.attempt {
                    attempt.visit = None;
                    let replied = Event::Replied { hop: key, serial: attempt.serial };
                    self.agenda.push(self.now + attempt.one_way, replied);
                }
            }
            Origin::Gone => {}
        }
        self.report(&visit);
    }

    /// Notes the end of a visit in the truth and in its span, unless that has been done.
    fn report(&mut self, visit: &Visit) {
        let peer = match visit.origin {
            Origin::User(user) => self.users[user].address,
            Origin::Hop(hop) => self.tracer.pod_address(self.hops[hop].from),
            Origin::Gone => return,
        };
        if visit.span.ending != Ending::Served {
            let pool = self.pool_of(visit.pod);
            self.pools[pool].failures += 1;
            self.endpoints[visit.endpoint].failures += 1;
            self.failed.push((visit.endpoint, self.now - visit.span.start));
        } else if !self.plan.endpoints[visit.endpoint].is_stream {
            self.endpoints[visit.endpoint].latencies.push(self.now - visit.span.start);
        }
        self.tracer.served(visit, peer, self.now);
    }
}
