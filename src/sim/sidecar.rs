//! The life of a call in its caller's sidecar: tries, timeouts and retries. A [`Hop`] is what a
//! client span covers.

use rand::RngExt;
use smallvec::SmallVec;

use super::Mesh;
use super::balancer::{Peer, choose_pod, choose_pool};
use super::conditions::Resilience;
use super::draw::fork;
use super::plan::{Callee, Site};
use super::request::{Attempt, Ending, Event, Hop, Origin};

/// The longest wait before a retry, in seconds. Istio's base interval.
const BACKOFF_SECONDS: f64 = 0.025;
/// How many more times a retry chooses, to find a pod that it has not tried. Istio's value.
const RESELECTIONS: usize = 5;

impl Mesh {
    pub(super) fn call(&mut self, caller: usize, site: Site) {
        let visit = &mut self.visits[caller];
        if !visit.stream.random_bool(site.probability) {
            return;
        }
        visit.replies_due += u32::from(site.wait);
        let from = visit.pod;
        let hop = self.hops.insert(Hop {
            span: self.tracer.child(visit.span, self.now),
            from,
            callee: site.callee,
            attempt: None,
            waiter: site.wait.then_some(caller),
            stream: fork(&mut visit.stream),
            tried: SmallVec::new(),
        });
        if let Callee::Endpoint { upstream, .. } = site.callee {
            let pool = self.pool_of(from);
            self.pools[pool].begun[upstream] += 1;
        }
        self.attempt(hop);
    }

    pub(super) fn attempt(&mut self, key: usize) {
        let hop = &mut self.hops[key];
        let (endpoint, upstream) = match hop.callee {
            Callee::Endpoint { endpoint, upstream } => (endpoint, upstream),
            Callee::Dependency { dependency, latency } => {
                let (resource, time) = (&mut self.plan.resources[dependency], &mut hop.stream);
                let answered = resource.serve(self.now, latency.sample(time), latency.mean);
                hop.span.ending = answered.map_or(Ending::Failed, |_| Ending::Served);
                return self.agenda.push(answered.unwrap_or(self.now), Event::Ended(key));
            }
        };
        // Drawn whether needed or not, so that the stream goes on alike under any weights.
        let (from, uniforms, start) = (hop.from, hop.stream.random(), hop.span.start);
        let jitter = self.plan.jitter.sample(&mut hop.stream);
        let resilience = self.resilience(endpoint);
        let Some(pod) = self.choose_untried(key, upstream, uniforms, resilience.is_some()) else {
            self.hops[key].span.ending = Ending::Unreached;
            return self.agenda.push(self.now, Event::Ended(key));
        };
        let (here, there) = (self.pods[from].locality, self.pods[pod].locality);
        let one_way = self.plan.round_trips[here][there] * jitter / 2.0;
        self.tries = self.tries.wrapping_add(1);
        let (serial, sent) = (self.tries, self.now);
        let attempt = Attempt { pod, one_way, visit: None, serial, endpoint, upstream, sent };
        self.peer(from, attempt).send();
        self.hops[key].attempt = Some(attempt);
        self.agenda.push(sent + one_way, Event::Delivered { hop: key, serial });
        if let Some(deadline) = resilience.and_then(|rules| rules.deadline(start, sent)) {
            self.agenda.push(deadline.max(sent), Event::Expired { hop: key, serial });
        }
    }

    /// The try that an event is about, unless it has ended since.
    pub(super) fn open_try(&self, key: usize, serial: u32) -> Option<Attempt> {
        self.hops.get(key)?.attempt.filter(|attempt| attempt.serial == serial)
    }

    pub(super) fn deliver(&mut self, key: usize, attempt: Attempt) {
        let hop = &mut self.hops[key];
        let (parent, stream) = (hop.span, fork(&mut hop.stream));
        self.arrive(attempt.pod, attempt.endpoint, Origin::Hop(key), parent, stream);
    }

    pub(super) fn expire(&mut self, key: usize, attempt: Attempt) {
        if let Some(visit) = attempt.visit {
            self.abandon(visit);
        }
        self.hops[key].span.ending = Ending::TimedOut;
        self.end_try(key, attempt);
    }

    pub(super) fn end_try(&mut self, key: usize, attempt: Attempt) {
        let Hop { from, span, .. } = self.hops[key];
        let retries = span.ending != Ending::Served && self.may_retry(key, attempt);
        self.account(from, attempt, span.ending);
        if !retries {
            return self.end_call(key);
        }
        let hop = &mut self.hops[key];
        self.pods[from].upstreams[attempt.upstream].retrying += u32::from(hop.tried.is_empty());
        hop.tried.push(attempt.pod as u32);
        hop.attempt = None;
        let backoff = hop.stream.random::<f64>() * BACKOFF_SECONDS;
        self.agenda.push(self.now + backoff, Event::Retry(key));
    }

    pub(super) fn end_call(&mut self, key: usize) {
        let hop = self.hops.remove(key);
        let unseen = match hop.callee {
            Callee::Dependency { dependency, .. } => self.plan.resources[dependency].unseen,
            Callee::Endpoint { upstream, .. } => {
                let retried = !hop.tried.is_empty();
                self.pods[hop.from].upstreams[upstream].retrying -= u32::from(retried);
                false
            }
        };
        if !unseen {
            self.tracer.called(&hop, self.now);
        }
        if let Some(waiter) = hop.waiter {
            let visit = &mut self.visits[waiter];
            visit.replies_due -= 1;
            if hop.span.ending != Ending::Served {
                visit.span.ending = Ending::Failed;
            }
            self.proceed(waiter);
        }
    }

    fn resilience(&self, endpoint: usize) -> Option<Resilience> {
        self.plan.natures[self.plan.endpoints[endpoint].service].resilience
    }

    fn may_retry(&self, key: usize, attempt: Attempt) -> bool {
        let hop = &self.hops[key];
        let retried = hop.tried.len() as u32;
        let Some(rules) = self.resilience(attempt.endpoint) else {
            return hop.span.ending == Ending::Failed && retried < self.plan.world.dispatch.retries;
        };
        let worth_it = match hop.span.ending {
            Ending::Failed => rules.retry_on.errors,
            Ending::TimedOut => rules.retry_on.timeouts,
            Ending::Shed => rules.retry_on.shedding,
            Ending::Served | Ending::Unreached | Ending::Forbidden | Ending::Abandoned => false,
        };
        let in_time = rules.timeout.is_none_or(|timeout| self.now < hop.span.start + timeout);
        let affordable = rules.budget.is_none_or(|budget| {
            let upstream = &self.pods[hop.from].upstreams[attempt.upstream];
            let allowed = (budget.share * f64::from(upstream.active())) as u32;
            upstream.retrying - retried.min(1) < allowed.max(budget.least)
        });
        worth_it && retried < rules.retries && in_time && affordable
    }

    /// As in Envoy, the locality is chosen afresh each time, and the last choice stands.
    fn choose_untried(
        &mut self,
        key: usize,
        upstream: usize,
        uniforms: [f64; 3],
        avoids: bool,
    ) -> Option<usize> {
        let from = self.hops[key].from;
        let mut pod = self.choose(from, upstream, uniforms)?;
        for _ in 0..RESELECTIONS {
            if !avoids || !self.hops[key].tried.contains(&(pod as u32)) {
                break;
            }
            let uniforms = self.hops[key].stream.random();
            pod = self.choose(from, upstream, uniforms)?;
        }
        Some(pod)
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

    /// Notes the end of a try in the caller's sidecar, and in the truth.
    fn account(&mut self, from: usize, attempt: Attempt, ending: Ending) {
        let now = self.now;
        self.peer(from, attempt).receive(now, now - attempt.sent);
        let program = &self.plan.endpoints[attempt.endpoint];
        let response = if ending == Ending::Served { program.response_bytes } else { 0 };
        let pool = self.pool_of(from);
        let sent = &mut self.pools[pool].sent[attempt.upstream][self.pods[attempt.pod].locality];
        sent.calls += 1;
        sent.bytes += u64::from(program.request_bytes) + u64::from(response);
    }
}

impl Resilience {
    /// When a try that was `sent` for a call that began at `start` is given up.
    fn deadline(self, start: f64, sent: f64) -> Option<f64> {
        let whole = self.timeout.map(|timeout| start + timeout);
        whole.into_iter().chain(self.per_try_timeout.map(|timeout| sent + timeout)).reduce(f64::min)
    }
}
