//! The mesh against queueing formulas, and its telemetry against its truth.

mod formulas;
mod quirks;
mod resilience;
mod traffic;
mod weather;

use super::conditions::*;
use super::*;
use crate::yaml;

const HERE: &str = "eu/a";
const THERE: &str = "eu/b";

/// A service with one pod, here.
fn service(name: &str, cores: f64, steps: impl IntoIterator<Item = Step>) -> Service {
    Service::new(name, cores).pods(HERE, 1).endpoint("/", steps)
}

/// A world whose one client calls the first service.
fn world(services: impl IntoIterator<Item = Service>, arrivals: Arrivals) -> World {
    let mut world = World::new([HERE, THERE], services, []);
    world.clients.push(Client::new(&world.services[0].name, arrivals));
    world
}

/// A frontend that does nothing but call a backend, which has a pod here and one there.
fn two_sites() -> World {
    let backend = service("backend", 2.0, [Step::exponential(0.010)]).pods(THERE, 1);
    world([service("frontend", 1.0, [Step::call("backend")]), backend], Arrivals::Poisson(100.0))
}

fn split(here: u32, there: u32) -> Split {
    let to = [(HERE.into(), here), (THERE.into(), there)].into();
    Split { service: "backend".into(), caller: None, from: HERE.into(), to }
}

fn started(world: &World, weights: &[Split]) -> Mesh {
    let mut mesh = Mesh::new(world, 7).unwrap();
    mesh.set_weights(weights).unwrap();
    mesh
}

fn under(world: &World, conditions: Conditions) -> Mesh {
    Mesh::under(world, &conditions, 7).unwrap()
}

/// Conditions, from lists as a scenario file has them.
fn conditions(quirks: &str, weather: &str) -> Conditions {
    let (quirks, weather) = (yaml::from_str(quirks).unwrap(), yaml::from_str(weather).unwrap());
    Conditions { quirks, weather, ..Conditions::default() }
}

fn truth(world: &World, seconds: f64) -> Truth {
    started(&world.untraced(), &[]).window(seconds).1
}

fn mean(truth: &Truth, service: &str) -> f64 {
    truth.latency(service, None).mean().unwrap()
}
