//! Quirks and resilience, checked, and sorted by the service or dependency that has them.

use super::WorldError;
use super::conditions::{Conditions, Quirk};
use super::gate::Gate;
use super::nature::{Caller, Cold, Nature, Resource};
use super::plan::{Plan, TIMES, within};
use super::queue::Agenda;

/// The most retries of one call.
const MOST_RETRIES: f64 = 10.0;

impl Plan {
    pub fn adopt(&mut self, conditions: &Conditions) -> Result<(), WorldError> {
        conditions.quirks.iter().try_for_each(|quirk| self.adopt_quirk(quirk))?;
        for (service, resilience) in &conditions.resilience {
            let retries = f64::from(resilience.retries);
            within("a number of retries", retries, 0.0..=MOST_RETRIES)?;
            for timeout in [resilience.timeout, resilience.per_try_timeout].into_iter().flatten() {
                within("a timeout", timeout, TIMES)?;
            }
            self.nature(service)?.resilience = Some(*resilience);
        }
        Ok(())
    }

    fn nature(&mut self, service: &str) -> Result<&mut Nature, WorldError> {
        self.service(service).map(|service| &mut self.natures[service])
    }

    fn resource(&mut self, dependency: &str) -> Result<&mut Resource, WorldError> {
        self.dependency(dependency).map(|dependency| &mut self.resources[dependency])
    }

    fn adopt_quirk(&mut self, quirk: &Quirk) -> Result<(), WorldError> {
        match *quirk {
            Quirk::Unseen { ref dependency } => self.resource(dependency)?.unseen = true,
            Quirk::Shared { ref dependency, servers } => {
                within("a number of servers", f64::from(servers), 1.0..=1e4)?;
                let free = self.resource(dependency)?.servers.insert(Agenda::new());
                (0..servers).for_each(|_| free.push(0.0, ()));
            }
            Quirk::Stream { ref service, ref path } => {
                let endpoint = self.endpoint(service, Some(path))?;
                self.endpoints[endpoint].is_stream = true;
            }
            Quirk::Quota { ref service, threads } => {
                within("a number of threads", f64::from(threads), 1.0..=1e6)?;
                self.nature(service)?.threads = Some(f64::from(threads));
            }
            Quirk::Sizes { ref service, ref cores } => {
                cores.iter().try_for_each(|&cores| within("a pod's cores", cores, 1e-3..=1e6))?;
                self.nature(service)?.sizes.clone_from(cores);
            }
            Quirk::Cold { ref service, factor, lasts } => {
                within("a cold pod's slowdown", factor, 1e-3..=1e3)?;
                self.nature(service)?.cold = Some(Cold { factor, lasts });
            }
            Quirk::Shedding { ref service, ref locality, per, rate, concurrency } => {
                within("a rate limit", rate.unwrap_or(0.0), 0.0..=1e6)?;
                let at = locality.as_deref().map(|name| self.locality(name)).transpose()?;
                self.nature(service)?.gates.push((per, at, Gate::new(rate, concurrency)));
            }
            Quirk::Forbidden { ref service, ref caller } => {
                // A client may have the name of a service, and then both are meant.
                let callers = match (self.client(caller), self.service(caller)) {
                    (Err(unknown), Err(_)) => return Err(unknown),
                    (client, service) => [client.map(Caller::Client), service.map(Caller::Service)],
                };
                self.nature(service)?.forbidden.extend(callers.into_iter().flatten());
            }
        }
        Ok(())
    }
}
