//! Random applications as real ones are: mostly waiting.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::conditions::{Conditions, Quirk};
use super::draw::Stream;
use super::random::{Case, Point};
use super::{Arrivals, Call, Client, Dependency, Mesh, Service, Step, Time};

/// No pool and no shared dependency is busier than this at either point.
const UTILISATIONS: std::ops::RangeInclusive<f64> = 0.3..=0.85;

/// A [`Case`] under conditions that its world does not state.
#[derive(Debug, Clone)]
pub(crate) struct Waiting {
    pub case: Case,
    pub conditions: Conditions,
}

impl Waiting {
    /// The case with this seed, changed so: three calls in ten are optional. Four services in ten
    /// wait for 0.3 to 10 times as long as they work. Three in ten use a first-come dependency of 1
    /// to 16 servers that is 30% to 85% busy, of which one in three shows as a call. In three
    /// applications of ten, one request in fifty opens a stream.
    pub fn new(seed: u64) -> Self {
        let mut stream = Stream::seed_from_u64(!seed);
        let mut waiting = Self { case: Case::new(seed), conditions: Conditions::default() };
        let services = waiting.case.world.services.iter_mut();
        for step in services.flat_map(|service| &mut service.endpoints[0].steps) {
            let calls = match step {
                Step::Call(call) => std::slice::from_mut(call),
                Step::Parallel(calls) => calls,
                Step::Work(_) => &mut [],
            };
            for call in calls {
                if stream.random_bool(0.3) {
                    call.probability = stream.random_range(0.2..0.9);
                }
            }
        }
        waiting.case.size_work(|| stream.random_range(UTILISATIONS));
        (0..waiting.case.world.services.len())
            .for_each(|service| waiting.add_wait(service, &mut stream));
        if stream.random_bool(0.3) {
            waiting.add_streams();
        }
        waiting
    }

    /// An idle mesh at one of the case's points, with `sampling` of its requests traced.
    pub fn mesh(&self, point: &Point, sampling: f64, seed: u64) -> Mesh {
        self.case.mesh_under(&self.conditions, point, sampling, seed)
    }

    fn add_wait(&mut self, service: usize, stream: &mut Stream) {
        let Service { name, endpoints, .. } = &self.case.world.services[service];
        let dependency = format!("store-of-{name}");
        let mean = match stream.random_range(0..10) {
            0..4 => {
                let work = |step: &Step| if let Step::Work(time) = step { time.mean } else { 0.0 };
                self.conditions.quirks.push(Quirk::Unseen { dependency: dependency.clone() });
                endpoints[0].steps.iter().map(work).sum::<f64>()
                    * stream.random_range(0.3f64.ln()..10f64.ln()).exp()
            }
            kind @ 4..7 => {
                let rate = |point: &Point| {
                    let pools = self.case.mesh(point, 0.0, 0).offered().into_iter();
                    pools.filter(|pool| pool.service == *name).map(|pool| pool.rate).sum::<f64>()
                };
                let rate = rate(&self.case.fitted).max(rate(&self.case.asked));
                let servers = *[1, 2, 4, 8, 16].choose(stream).expect("not empty");
                self.conditions
                    .quirks
                    .push(Quirk::Shared { dependency: dependency.clone(), servers });
                self.conditions
                    .quirks
                    .extend((kind < 6).then(|| Quirk::Unseen { dependency: dependency.clone() }));
                stream.random_range(UTILISATIONS) * f64::from(servers) / rate
            }
            _ => return,
        };
        let steps = &mut self.case.world.services[service].endpoints[0].steps;
        steps.insert(1, Step::Call(Call::to(&dependency)));
        let latency = Time { mean, variation: Some(stream.random_range(0.3..1.0)) };
        self.case.world.dependencies.push(Dependency { name: dependency, latency });
    }

    fn add_streams(&mut self) {
        let rate = self.case.rate(&self.case.fitted);
        let world = &mut self.case.world;
        let frontend = world.services.remove(0).endpoint("/events", [Step::call("subscriber")]);
        world.services.insert(0, frontend);
        let latency = Time { mean: 1_000.0 / rate, variation: None };
        world.dependencies.push(Dependency { name: "subscriber".into(), latency });
        let client = Client::new("frontend", Arrivals::Poisson(rate / 50.0));
        world.clients.push(Client {
            name: "streams".into(),
            path: Some("/events".into()),
            ..client
        });
        self.conditions.quirks.extend([
            Quirk::Unseen { dependency: "subscriber".into() },
            Quirk::Stream { service: "frontend".into(), path: "/events".into() },
        ]);
    }
}
