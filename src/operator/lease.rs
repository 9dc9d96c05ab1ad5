//! Leader election by Lease, with the rules of client-go.
//!
//! Clocks differ between nodes, so a Lease has expired when this process has seen it unchanged for
//! its duration. The leader stops writing a third of that time sooner.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, ObjectMeta, PostParams};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// One spell of leadership.
#[derive(Debug, Clone)]
pub struct Term {
    until: Arc<watch::Sender<Instant>>,
}

impl Term {
    /// Whether this replica may still write. A process that was paused finds that it may not.
    pub fn is_current(&self) -> bool {
        Instant::now() < self.until()
    }

    fn until(&self) -> Instant {
        *self.until.borrow()
    }
}

pub struct Elector {
    api: Api<Lease>,
    name: String,
    rules: Rules,
}

impl Elector {
    pub fn new(api: Api<Lease>, name: String, identity: String, duration: Duration) -> Self {
        Self { api, name, rules: Rules { identity, duration, seen: None } }
    }

    /// Waits until this replica holds the Lease.
    pub async fn acquire(&mut self) -> Term {
        loop {
            let until = Instant::now() + self.renew_deadline();
            if self.attempt(until).await == Some(true) {
                return Term { until: Arc::new(watch::Sender::new(until)) };
            }
            sleep(self.retry_period().mul_f64(rand::random_range(1.0..1.2))).await;
        }
    }

    /// Renews the Lease, and returns when it is lost.
    pub async fn keep(&mut self, term: &Term) {
        while term.is_current() {
            tokio::time::sleep_until(term.until().min(Instant::now() + self.retry_period())).await;
            let until = Instant::now() + self.renew_deadline();
            match self.attempt(term.until()).await {
                Some(true) if term.is_current() => term.until.send_replace(until),
                Some(false) => term.until.send_replace(Instant::now()),
                _ => continue,
            };
        }
    }

    /// Hands the Lease on, so that the next leader need not wait for it to expire.
    pub async fn release(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            let spec = lease.spec.get_or_insert_default();
            if spec.holder_identity.take_if(|holder| *holder == self.rules.identity).is_some() {
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(self.retry_period(), release).await, Ok(Ok(()))) {
            tracing::warn!("could not release the lease; it will expire");
        }
    }

    /// Whether the Lease is ours now; `None` if the API server did not say before `deadline`.
    async fn attempt(&mut self, deadline: Instant) -> Option<bool> {
        let error = match timeout_at(deadline, self.claim()).await {
            Ok(Ok(held)) => return Some(held),
            // Another writer was faster. The next read tells who.
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => return None,
            Ok(Err(error)) => error.to_string(),
            Err(elapsed) => elapsed.to_string(),
        };
        tracing::warn!(error, lease = self.name, "could not reach the lease");
        None
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let found = self.api.get_opt(&self.name).await?;
        let old = found.as_ref().map(|lease| lease.spec.clone().unwrap_or_default());
        let Some(spec) = self.rules.claim(old, Instant::now()) else { return Ok(false) };
        let (spec, params) = (Some(spec), PostParams::default());
        match found {
            // The resource version that was read makes this a compare-and-swap.
            Some(lease) => self.api.replace(&self.name, &params, &Lease { spec, ..lease }).await?,
            None => {
                let metadata = ObjectMeta { name: Some(self.name.clone()), ..Default::default() };
                self.api.create(&params, &Lease { metadata, spec }).await?
            }
        };
        Ok(true)
    }

    fn renew_deadline(&self) -> Duration {
        self.rules.duration * 2 / 3
    }

    fn retry_period(&self) -> Duration {
        self.rules.duration * 2 / 15
    }
}

/// Who may hold the Lease, free of I/O.
struct Rules {
    identity: String,
    duration: Duration,
    /// The last record, and when it was first seen.
    seen: Option<(LeaseSpec, Instant)>,
}

impl Rules {
    /// The record to write, unless another replica holds the Lease. Deleting a Lease does not end
    /// its holder's term.
    fn claim(&mut self, found: Option<LeaseSpec>, now: Instant) -> Option<LeaseSpec> {
        if let Some(found) = found
            && self.seen.as_ref().is_none_or(|(seen, _)| *seen != found)
        {
            self.seen = Some((found, now));
        }
        let (old, since) = self.seen.clone().unwrap_or((LeaseSpec::default(), now));
        let holder = old.holder_identity.as_deref().unwrap_or_default();
        let lasts = Duration::from_secs(old.lease_duration_seconds.unwrap_or(0).max(0) as u64);
        let ours = holder == self.identity;
        if !ours && !holder.is_empty() && now < since + lasts {
            return None;
        }
        let time = Some(MicroTime(Timestamp::now()));
        Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(self.duration.as_secs_f64().ceil() as i32),
            acquire_time: if ours { old.acquire_time } else { time.clone() },
            renew_time: time,
            lease_transitions: Some(
                old.lease_transitions.map_or(0, |n| n.saturating_add((!ours).into())),
            ),
            ..old
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DURATION: Duration = Duration::from_secs(15);

    fn rules(identity: &str) -> Rules {
        Rules { identity: identity.into(), duration: DURATION, seen: None }
    }

    #[test]
    fn a_lease_expires_by_the_local_clock_whatever_time_it_carries() {
        let start = Instant::now();
        let mut held = rules("a").claim(None, start).unwrap();
        held.renew_time = Some(MicroTime(Timestamp::UNIX_EPOCH));
        let mut standby = rules("b");
        assert_eq!(standby.claim(Some(held.clone()), start), None);
        assert_eq!(standby.claim(Some(held.clone()), start + DURATION / 2), None);
        let taken = standby.claim(Some(held), start + DURATION).unwrap();
        assert_eq!(
            (taken.holder_identity.unwrap(), taken.lease_transitions),
            ("b".into(), Some(1))
        );
    }

    #[test]
    fn each_renewal_restarts_the_wait() {
        let start = Instant::now();
        let held = rules("a").claim(None, start).unwrap();
        let renewed =
            LeaseSpec { renew_time: Some(MicroTime(Timestamp::UNIX_EPOCH)), ..held.clone() };
        let mut standby = rules("b");
        assert_eq!(standby.claim(Some(held), start), None);
        assert_eq!(standby.claim(Some(renewed), start + DURATION), None);
    }

    #[test]
    fn a_released_lease_is_free_at_once_but_a_deleted_one_is_not() {
        let start = Instant::now();
        let held = rules("a").claim(None, start).unwrap();
        let mut standby = rules("b");
        assert_eq!(standby.claim(Some(held.clone()), start), None);
        assert_eq!(standby.claim(None, start), None);
        assert!(standby.claim(Some(LeaseSpec { holder_identity: None, ..held }), start).is_some());
    }
}
