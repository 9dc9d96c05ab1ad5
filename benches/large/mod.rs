//! A large mesh as real ones are: most services call a few shared back ends, and the objectives bind.

use std::time::Instant;

use fluidlb::api::{BalancingPolicySpec, CostModelSpec};
use fluidlb::control::Snapshot;
use fluidlb::demo;
use fluidlb::mesh::{Pod, Target};
use fluidlb::sim::random::Case;
use fluidlb::sim::{Service, Split, Step};
use fluidlb::telemetry::Window;
use serde_json::json;

const SHARED: usize = 4;
/// Each objective's limit is this many times its p95 under even weights.
const SLACK: f64 = 1.08;

/// One window of it.
pub struct Large {
    policy: BalancingPolicySpec,
    prices: CostModelSpec,
    targets: Vec<Target>,
    pods: Vec<Pod>,
    window: Window,
}

impl Large {
    pub fn new(services: usize, spans: usize) -> Self {
        let case = with_shared_back_ends(services);
        let mut mesh = case.mesh(&case.fitted, 1.0, 1);
        mesh.window(0.3);
        let spans_a_second = mesh.window(0.3).0.records.len() as f64 / 0.3;
        let (window, truth) = mesh.window(spans as f64 / spans_a_second);
        let frontends = case.world.services.iter().filter(|it| it.name.starts_with("frontend"));
        let objective = |Service { name, .. }: &Service| {
            let p95 = truth.latency(name, None).percentile(95.0).expect("it has requests");
            let latency = format!("{:.0}ms", 1e3 * SLACK * p95);
            json!({"name": name, "service": name, "percentile": 95, "latency": latency})
        };
        let objectives: Vec<_> = frontends.map(objective).collect();
        // As far as every row would go under its own limit, which the last release does not have.
        let step = json!({"maxChange": 0.15 * (3.0 * services as f64).sqrt()});
        let policy =
            json!({"costModel": "prices", "targets": [], "objectives": objectives, "step": step});
        let compute = [("eu/a", 3), ("eu/b", 2), ("eu/c", 1)]
            .map(|(zone, price)| json!({"locality": zone, "perCoreHour": price}));
        Self {
            policy: serde_json::from_value(policy).expect("it is a policy"),
            prices: serde_json::from_value(json!({"compute": compute})).expect("they are prices"),
            targets: demo::targets(&case.world, &case.fitted.weights),
            pods: demo::pods(&mesh),
            window,
        }
    }

    pub fn snapshot(&self) -> Snapshot<'_> {
        let Self { policy, prices, targets, pods, window } = self;
        Snapshot { namespace: "demo", policy, prices, targets, pods, window }
    }
}

/// Four services in five call one of the back ends, which are about half busy.
fn with_shared_back_ends(services: usize) -> Case {
    let mut case = Case::large(services - SHARED, 1);
    let name = |at: usize| format!("shared{}", at % SHARED);
    let callers = case.world.services[..services - SHARED].iter_mut().enumerate();
    for (at, caller) in callers.filter(|(at, _)| at % 5 != 0) {
        caller.endpoints[0].steps.push(Step::call(name(at)));
    }
    let pods = services.div_ceil(100) as u32;
    for at in 0..SHARED {
        let shared = case
            .world
            .localities
            .iter()
            .fold(Service::new(name(at), 4.0), |it, zone| it.pods(zone, pods));
        let work = 6.0 * f64::from(pods) / (20.0 * services as f64);
        case.world.services.push(shared.endpoint("/", [Step::work(work, 0.8)]));
        let rows =
            case.fitted.weights[..3].iter().map(|row| Split { service: name(at), ..row.clone() });
        case.fitted.weights.extend(rows.collect::<Vec<_>>());
    }
    case
}

/// The median of `runs` runs, in milliseconds.
pub fn millis(runs: usize, work: impl Fn()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64() * 1e3
    };
    let mut times: Vec<f64> = (0..runs).map(time).collect();
    times.sort_by(f64::total_cmp);
    times[runs / 2]
}
