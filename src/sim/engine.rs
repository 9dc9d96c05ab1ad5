//! The life of a request. A [`Visit`] is what a server span covers, and a [`Hop`] a client span.

use rand::RngExt;

use super::Mesh;
use super::balancer::{Peer, choose_pod, choose_pool};
use super::draw::{Stream, fork};
use super::plan::{Callee, Op, Site};
use super::tracer::Span;

/// How long a pod takes to refuse a request, in seconds.
const REFUSAL_SECONDS: f64 = 0.001;
/// The longest wait before a retry, in seconds. Istio's base interval.
const BACKOFF_SECONDS: f64 = 0.025;

#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    /// A user sends a request.
    Request { user: usize, turn: u32 },
    /// A pod's next piece of work ends, unless its turn has moved on.
    Worked { pod: usize, turn: u32 },
    /// A visit gets a worker.
    Admitted(usize),
    /// A visit's refusal is ready.
    Refused(usize),
    /// A hop's request reaches its pod.
    Delivered(usize),
    /// A hop's reply reaches its caller.
    Replied(usize),
    /// A hop has backed off.
    Retry(usize),
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Origin {
    User(usize),
    Hop(usize),
}

/// A request in a pod.
#[derive(Debug, Clone)]
pub(super) struct Visit {
    pub span: Span,
    pub pod: usize,
    pub endpoint: usize,
    origin: Origin,
    stream: Stream,
    next_op: usize,
    replies_due: u32,
}

/// A call, from its sending to its reply, retries included.
#[derive(Debug, Clone)]
pub(super) struct Hop {
    pub span: Span,
    pub from: usize,
    pub callee: Callee,
    pub attempt: Option<Attempt>,
    /// The visit that waits for the reply.
    waiter: Option<usize>,
    stream: Stream,
    retries_left: u32,
}

/// A try that found a pod.
#[derive(Debug, Clone, Copy)]
pub(super) struct Attempt {
    pub pod: usize,
    endpoint: usize,
    upstream: usize,
    sent: f64,
    one_way: f64,
}

impl Mesh {
    pub(super) fn handle(&mut self, event: Event) {
        match event {
            Event::Request { user, turn } => self.send_request(user, turn),
            Event::Worked { pod, turn } => self.finish_work(pod, turn),
            Event::Admitted(visit) => self.proceed(visit),
            Event::Refused(visit) => self.respond(visit),
            Event::Delivered(hop) => self.deliver(hop),
            Event::Replied(hop) => self.receive(hop),
            Event::Retry(hop) => self.attempt(hop),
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
        let refused = stream.random_bool(self.pools[pool].error_share) || self.pods[pod].is_full();
        let span = Span { failed: refused, ..self.tracer.child(parent, self.now) };
        let visit = Visit { span, pod, endpoint, origin, stream, next_op: 0, replies_due: 0 };
        let visit = self.visits.insert(visit);
        if refused {
            self.agenda.push(self.now + REFUSAL_SECONDS, Event::Refused(visit));
        } else if self.pods[pod].admit(self.now, visit) {
            self.proceed(visit);
        }
    }

    /// Runs a visit's program until it must wait, or ends.
    fn proceed(&mut self, key: usize) {
        loop {
            let visit = &mut self.visits[key];
            if visit.replies_due > 0 {
                return;
            }
            let op = self.plan.endpoints[visit.endpoint].ops.get(visit.next_op);
            let pod = visit.pod;
            visit.next_op += 1;
            match op.copied().filter(|_| !visit.span.failed) {
                Some(Op::Work(work)) => {
                    let demand = work.sample(&mut visit.stream);
                    let slowdown = self.pools[self.pool_of(pod)].slowdown;
                    self.pods[pod].start_work(self.now, key, demand * slowdown);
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
        if visit.span.failed {
            let pool = self.pool_of(visit.pod);
            self.pools[pool].failures += 1;
            self.endpoints[visit.endpoint].failures += 1;
        } else {
            self.endpoints[visit.endpoint].latencies.push(self.now - visit.span.start);
        }
        let peer = match visit.origin {
            Origin::User(user) => {
                self.answer_user(user);
                self.users[user].address
            }
            Origin::Hop(key) => {
                let hop = &mut self.hops[key];
                hop.span.failed = visit.span.failed;
                let way_back = hop.attempt.map_or(0.0, |attempt| attempt.one_way);
                self.agenda.push(self.now + way_back, Event::Replied(key));
                self.tracer.pod_address(hop.from)
            }
        };
        self.tracer.served(&visit, peer, self.now);
    }

    fn call(&mut self, caller: usize, site: Site) {
        let visit = &mut self.visits[caller];
        if !visit.stream.random_bool(site.probability) {
            return;
        }
        visit.replies_due += u32::from(site.wait);
        let hop = self.hops.insert(Hop {
            span: self.tracer.child(visit.span, self.now),
            from: visit.pod,
            callee: site.callee,
            attempt: None,
            waiter: site.wait.then_some(caller),
            stream: fork(&mut visit.stream),
            retries_left: self.plan.world.dispatch.retries,
        });
        self.attempt(hop);
    }

    fn attempt(&mut self, key: usize) {
        let hop = &mut self.hops[key];
        let (endpoint, upstream) = match hop.callee {
            Callee::Endpoint { endpoint, upstream } => (endpoint, upstream),
            Callee::Dependency { latency, .. } => {
                let replied = self.now + latency.sample(&mut hop.stream);
                return self.agenda.push(replied, Event::Replied(key));
            }
        };
        // Drawn whether needed or not, so that the stream goes on alike under any weights.
        let (from, uniforms) = (hop.from, hop.stream.random());
        let jitter = self.plan.jitter.sample(&mut hop.stream);
        let Some(pod) = self.choose(from, upstream, uniforms) else {
            self.hops[key].span.failed = true;
            return self.agenda.push(self.now, Event::Replied(key));
        };
        let (here, there) = (self.pods[from].locality, self.pods[pod].locality);
        let one_way = self.plan.round_trips[here][there] * jitter / 2.0;
        let attempt = Attempt { pod, endpoint, upstream, sent: self.now, one_way };
        self.peer(from, attempt).send();
        self.hops[key].attempt = Some(attempt);
        self.agenda.push(self.now + one_way, Event::Delivered(key));
    }

    fn choose(&mut self, from: usize, upstream: usize, uniforms: [f64; 3]) -> Option<usize> {
        let [for_locality, for_pod @ ..] = uniforms;
        let how = self.plan.world.dispatch;
        let caller = &mut self.pods[from];
        let candidates = match &mut caller.upstreams[upstream].lanes {
            Some(lanes) => &self.pools[choose_pool(lanes, how.locality, for_locality)?].ready,
            None => &self.ready[self.plan.upstreams[caller.service][upstream]],
        };
        let peers = &self.pods[from].upstreams[upstream].peers;
        choose_pod(candidates, how.pod, for_pod, self.now, |pod| peers[self.pods[pod].ordinal])
    }

    fn peer(&mut self, from: usize, attempt: Attempt) -> &mut Peer {
        let ordinal = self.pods[attempt.pod].ordinal;
        &mut self.pods[from].upstreams[attempt.upstream].peers[ordinal]
    }

    fn deliver(&mut self, key: usize) {
        let hop = &mut self.hops[key];
        let (parent, stream) = (hop.span, fork(&mut hop.stream));
        if let Some(Attempt { pod, endpoint, .. }) = hop.attempt {
            self.arrive(pod, endpoint, Origin::Hop(key), parent, stream);
        }
    }

    fn receive(&mut self, key: usize) {
        let Hop { from, attempt, span, .. } = self.hops[key];
        if let Some(attempt) = attempt {
            self.account(from, attempt, span.failed);
        }
        let hop = &mut self.hops[key];
        if span.failed && attempt.is_some() && hop.retries_left > 0 {
            hop.retries_left -= 1;
            hop.attempt = None;
            let backoff = hop.stream.random::<f64>() * BACKOFF_SECONDS;
            return self.agenda.push(self.now + backoff, Event::Retry(key));
        }
        let hop = self.hops.remove(key);
        self.tracer.called(&hop, self.now);
        if let Some(waiter) = hop.waiter {
            let visit = &mut self.visits[waiter];
            visit.replies_due -= 1;
            visit.span.failed |= span.failed;
            self.proceed(waiter);
        }
    }

    /// Notes a reply in the caller's sidecar, and in the truth.
    fn account(&mut self, from: usize, attempt: Attempt, failed: bool) {
        let now = self.now;
        self.peer(from, attempt).receive(now, now - attempt.sent);
        let program = &self.plan.endpoints[attempt.endpoint];
        let response = if failed { 0 } else { program.response_bytes };
        let pool = self.pool_of(from);
        let sent = &mut self.pools[pool].sent[attempt.upstream][self.pods[attempt.pod].locality];
        sent.calls += 1;
        sent.bytes += u64::from(program.request_bytes) + u64::from(response);
    }
}
