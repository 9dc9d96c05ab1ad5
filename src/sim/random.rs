//! Seeded random applications, to measure a model's accuracy and speed on.

use itertools::Itertools;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::conditions::Conditions;
use super::draw::Stream;
use super::{
    Arrivals, Call, Change, Client, Link, LocalityChoice, Mesh, Network, PodChoice, Service, Split,
    Step, World,
};

const ZONES: [&str; 3] = ["eu/a", "eu/b", "eu/c"];
/// No pool is busier than this at either operating point.
const MOST_UTILISATION: f64 = 0.85;
/// The most percentage points by which a weight differs between the two points.
const MOST_SHIFT: u32 = 30;
const WELL_FORMED: &str = "a generated world is well formed";

/// Weights and a load.
#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    /// What the clients' rates are multiplied by.
    pub load: f64,
    /// A split in percent for every service called and every locality.
    pub weights: Vec<Split>,
}

/// An application, a point to fit a model at, and a point to ask it about.
#[derive(Debug, Clone, PartialEq)]
pub struct Case {
    /// The application. Its clients are Poisson, and call services whose names begin `frontend`.
    pub world: World,
    /// The point to fit at. Its load is 1.
    pub fitted: Point,
    /// The point to ask about.
    pub asked: Point,
}

impl Case {
    /// The case with this seed: a service `frontend` with one to four levels of services behind
    /// it, in two or three zones; sequential and parallel calls; one to three pods a zone, of one to
    /// sixteen cores; random dispatch or Envoy's. The second point's weights are up to 0.3 from the
    /// first's in every row, and its load up to 50%. Each service's busiest pool is 30% to 85%
    /// utilised at the worse of the two.
    pub fn new(seed: u64) -> Self {
        let mut stream = Stream::seed_from_u64(seed);
        let world = application(&mut stream);
        let (mut fitted, mut asked) = (Vec::new(), Vec::new());
        for service in &world.services[1..] {
            let (before, after) = two_splits(&world, &service.name, &mut stream);
            fitted.extend(before);
            asked.extend(after);
        }
        let fitted = Point { load: 1.0, weights: fitted };
        let asked = Point { load: stream.random_range(0.5..=1.5), weights: asked };
        let mut case = Self { world, fitted, asked };
        case.size_work(|| stream.random_range(0.3..=MOST_UTILISATION));
        case
    }

    /// A mesh of `services` services behind a few frontends, each with five pods in three zones,
    /// under even weights and 30% to 60% utilised. Both points are the same.
    pub fn large(services: usize, seed: u64) -> Self {
        let mut stream = Stream::seed_from_u64(seed);
        let world = large_application(services, &mut stream);
        let even = ZONES.map(String::from).into_iter().zip([34, 33, 33]);
        let rows = world.services[..services].iter().cartesian_product(ZONES);
        let weights =
            rows.map(|(service, from)| split(&service.name, from, even.clone())).collect();
        let point = Point { load: 1.0, weights };
        let mut case = Self { world, fitted: point.clone(), asked: point };
        case.size_work(|| stream.random_range(0.3..=0.6));
        case
    }

    /// The requests a second that all clients send at `point`.
    pub fn rate(&self, point: &Point) -> f64 {
        point.load * self.world.clients.iter().map(|client| client.arrivals.rate()).sum::<f64>()
    }

    /// An idle mesh at one of this case's points, with `sampling` of its requests traced.
    ///
    /// # Panics
    /// If the point names what the world lacks, or `sampling` is not a share.
    pub fn mesh(&self, point: &Point, sampling: f64, seed: u64) -> Mesh {
        self.mesh_under(&Conditions::default(), point, sampling, seed)
    }

    pub(super) fn mesh_under(
        &self,
        conditions: &Conditions,
        point: &Point,
        sampling: f64,
        seed: u64,
    ) -> Mesh {
        let mut world = self.world.clone();
        world.tracing.sampling = sampling;
        let mut mesh = Mesh::under(&world, conditions, seed).expect(WELL_FORMED);
        mesh.set_weights(&point.weights).expect(WELL_FORMED);
        mesh.apply(&Change::Load(point.load)).expect(WELL_FORMED);
        mesh
    }

    /// Scales each service's work so that its busiest pool, at either point, is as busy as `target` says.
    pub(super) fn size_work(&mut self, mut target: impl FnMut() -> f64) {
        let offered = [&self.fitted, &self.asked].map(|point| self.mesh(point, 0.0, 0).offered());
        for service in &mut self.world.services {
            let own = offered.iter().flatten().filter(|pool| pool.service == service.name);
            let scale = target() / own.map(|pool| pool.utilisation).fold(0.0, f64::max);
            for step in service.endpoints.iter_mut().flat_map(|endpoint| &mut endpoint.steps) {
                if let Step::Work(time) = step {
                    time.mean *= scale;
                }
            }
        }
    }
}

fn application(stream: &mut Stream) -> World {
    let zones = &ZONES[..stream.random_range(2..=3)];
    let mut levels = vec![vec!["frontend".to_owned()]];
    for level in 1..=stream.random_range(1..=4) {
        let letters = ['a', 'b'].into_iter().take(stream.random_range(1..=2));
        levels.push(letters.map(|letter| format!("level{level}{letter}")).collect());
    }
    // Equal traffic and utilisation make work proportional to cores. Were the sizes far apart, the
    // largest service, which queues least, would hide the rest.
    let typical_cores = stream.random_range(0.0..=4.0_f64).exp2();
    let mut services = Vec::new();
    for (depth, level) in levels.iter().enumerate() {
        for name in level {
            let cores = typical_cores * stream.random_range(-1.0..=1.0_f64).exp2();
            let callees = levels.get(depth + 1).map_or(&[][..], Vec::as_slice);
            let mut service = Service::new(name, cores.round().clamp(1.0, 16.0));
            service.pods =
                zones.iter().map(|&zone| (zone.into(), stream.random_range(1..=3))).collect();
            services.push(service.endpoint("/", steps(callees, stream)));
        }
    }
    let clients = zones
        .iter()
        .map(|zone| client("frontend", "/", zone, typical_cores * stream.random_range(10.0..30.0)));
    let mut world = World::new(zones.iter().copied(), services, clients);
    let links = zones.iter().array_combinations().map(|between: [&&str; 2]| Link {
        between: between.map(ToString::to_string),
        round_trip: stream.random_range(0.001..0.040),
    });
    world.network =
        Network { inside: 0.0005, across: 0.0, links: links.collect(), variation: 0.15 };
    if stream.random() {
        use_envoy_dispatch(&mut world);
    }
    world
}

/// Work, then a call to each of `callees`, at once or in turn, with more work after each stage.
fn steps(callees: &[String], stream: &mut Stream) -> Vec<Step> {
    let variation = stream.random_range(0.3..1.5);
    let stages: Vec<Step> = if callees.len() > 1 && stream.random_bool(0.6) {
        vec![Step::Parallel(callees.iter().map(Call::to).collect())]
    } else {
        callees.iter().map(Step::call).collect()
    };
    let mut steps = vec![Step::work(1.0, variation)];
    for stage in stages {
        steps.extend([stage, Step::work(stream.random_range(0.1..1.0), variation)]);
    }
    steps
}

/// The rows of `service` at the two points. All rows shift between the same two zones, so that
/// the shifts add up.
fn two_splits(world: &World, service: &str, stream: &mut Stream) -> (Vec<Split>, Vec<Split>) {
    let zones = &world.localities;
    let loser = stream.random_range(0..zones.len());
    let gainer = (loser + stream.random_range(1..zones.len())) % zones.len();
    let shift = stream.random_range(0..=MOST_SHIFT);
    let rows = zones.iter().map(|from| {
        let leanings = zones.iter().map(|_| stream.random_range(0.15..1.0)).collect_vec();
        let total: f64 = leanings.iter().sum();
        let mut before =
            leanings.iter().map(|leaning| (100.0 * leaning / total) as u32).collect_vec();
        before[0] += 100 - before.iter().sum::<u32>();
        let mut after = before.clone();
        let shift = shift.min(before[loser] - 1);
        after[loser] -= shift;
        after[gainer] += shift;
        let row = |weights: Vec<u32>| split(service, from, zones.iter().cloned().zip(weights));
        (row(before), row(after))
    });
    rows.unzip()
}

/// Call trees of ten services, five behind each frontend. Some of the deepest services also call
/// into the tree before theirs, so the mesh does not fall apart into independent pieces.
fn large_application(count: usize, stream: &mut Stream) -> World {
    const TREE: usize = 10;
    const TREES_A_FRONTEND: usize = 5;
    let name = |index: usize| format!("service{index}");
    let staffed = |name: String, stream: &mut Stream| {
        let mut service = Service::new(name, *[2.0, 4.0].choose(stream).expect("not empty"));
        let lean = stream.random_range(0..ZONES.len());
        let pods =
            ZONES.iter().enumerate().map(|(at, &zone)| (zone.into(), 2 - u32::from(at == lean)));
        service.pods = pods.collect();
        service
    };
    let mut services = Vec::new();
    for index in 0..count {
        let (root, rank) = (index - index % TREE, index % TREE);
        let children = (3 * rank + 1..=3 * rank + 3).filter(|&child| child < TREE);
        let neighbour = (rank == TREE - 2).then(|| root.checked_sub(1)).flatten();
        let callees = children.map(|child| root + child).filter(|&callee| callee < count);
        let callees = callees.chain(neighbour).map(name).collect_vec();
        let mut service = staffed(name(index), stream).endpoint("/", steps(&callees, stream));
        service.endpoints[0].response_bytes = stream.random_range(1_000..50_000);
        services.push(service);
    }
    let mut clients = Vec::new();
    for (index, roots) in
        (0..count).step_by(TREE).collect_vec().chunks(TREES_A_FRONTEND).enumerate()
    {
        let mut frontend = staffed(format!("frontend{index}"), stream);
        for &root in roots {
            let path = format!("/{}", name(root));
            frontend = frontend.endpoint(&path, steps(&[name(root)], stream));
            let rates = ZONES.into_iter().zip([50.0, 30.0, 20.0]);
            clients.extend(rates.map(|(zone, rate)| client(&frontend.name, &path, zone, rate)));
        }
        services.push(frontend);
    }
    let mut world = World::new(ZONES, services, clients);
    world.network = Network { inside: 0.0005, across: 0.002, links: Vec::new(), variation: 0.15 };
    use_envoy_dispatch(&mut world);
    world
}

fn use_envoy_dispatch(world: &mut World) {
    world.dispatch.locality = LocalityChoice::RoundRobin;
    world.dispatch.pod = PodChoice::LeastRequest;
}

fn client(service: &str, path: &str, zone: &str, rate: f64) -> Client {
    Client {
        name: format!("{service}{path} from {zone}"),
        path: Some(path.into()),
        locality: Some(zone.into()),
        ..Client::new(service, Arrivals::Poisson(rate))
    }
}

fn split(service: &str, from: &str, to: impl Iterator<Item = (String, u32)>) -> Split {
    Split { service: service.into(), caller: None, from: from.into(), to: to.collect() }
}
