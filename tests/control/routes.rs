//! Routes over subsets. Unlike a locality, a route's destination fails its share if it has no pods.

use fluidlb::api::TargetKind;
use fluidlb::control::{Code, Memory, Outcome, decide};
use fluidlb::demo::{self, Scenario};
use fluidlb::mesh::{Backend, Pod, Route, Routing, Target};
use fluidlb::sim::Split;

use crate::support::View;

const SUBSETS: [&str; 3] = ["edge", "metro", "cloud"];

/// A window of `three-sites` with a subset for each site, in which calls were served as `served`.
fn window(written: [u32; 3], served: [u32; 3]) -> View {
    let mut scenario = Scenario::built_in("three-sites").unwrap();
    let localities = SUBSETS.map(|subset| format!("{subset}/a"));
    scenario.world.services[1].subsets =
        localities.clone().into_iter().zip(SUBSETS.map(String::from)).collect();
    let mut mesh = scenario.mesh(1).unwrap();
    let to = localities.into_iter().zip(served).collect();
    let split = Split { service: "backend".into(), caller: None, from: "edge/a".into(), to };
    mesh.set_weights(&[split]).unwrap();
    let (window, _) = mesh.window(300.0);

    let backend = |(subset, weight): (&str, u32)| Backend {
        key: subset.into(),
        host: "backend.demo.svc.cluster.local".into(),
        subset: Some(subset.into()),
        labels: [("site".into(), subset.into())].into(),
        weight,
    };
    let backends = SUBSETS.into_iter().zip(written).map(backend).collect();
    let routing = Routing::Routes(vec![Route { name: "all".into(), backends, ..Route::default() }]);
    let targets =
        vec![Target { kind: TargetKind::VirtualService, name: "backend".into(), routing }];
    let mut pods = demo::pods(&mesh);
    for pod in &mut pods {
        let site = pod.locality.as_ref().unwrap().replace("/a", "");
        pod.labels.insert("site".into(), site);
    }
    View { policy: scenario.policy, prices: scenario.prices, targets, pods, window }
}

fn is_in_cloud(pod: &Pod) -> bool {
    pod.labels["site"] == "cloud"
}

fn first(view: &View) -> Outcome {
    decide(&view.snapshot(), &Memory::default()).0
}

fn cloud(view: &View) -> u32 {
    first(view).weights[0].to["cloud"]
}

#[test]
fn an_unused_destination_is_tried_only_if_it_has_pods() {
    let mut view = window([50, 50, 0], [50, 50, 0]);
    assert_eq!(cloud(&view), 1);
    view.pods.retain(|pod| !is_in_cloud(pod));
    assert_eq!(cloud(&view), 0);
}

#[test]
fn a_destination_that_loses_its_pods_gets_nothing_even_beside_other_pods_of_its_zone() {
    let mut view = window([20, 20, 60], [20, 20, 60]);
    let dead = view.pods.iter_mut().find(|pod| is_in_cloud(pod)).unwrap();
    let mut neighbour = Pod { name: "neighbour".into(), address: None, ..dead.clone() };
    neighbour.labels.insert("site".into(), "other".into());
    dead.ready = false;
    view.pods.push(neighbour);
    assert_eq!((first(&view).code, cloud(&view)), (Code::UnhealthySite, 0));
}

#[test]
fn a_destination_that_was_dead_before_the_first_window_is_left_at_once() {
    let mut view = window([30, 30, 40], [50, 50, 0]);
    view.pods.retain(|pod| !is_in_cloud(pod));
    assert_eq!(cloud(&view), 0);
    // Without the API server's word, only calls can show that it is back.
    view.pods.clear();
    assert_eq!(cloud(&view), 1);
    assert!(first(&view).warnings.concat().contains("no pod serves cloud"));
}

#[test]
fn a_destination_whose_pod_was_replaced_elsewhere_is_tried_again() {
    let mut view = window([20, 20, 60], [20, 20, 60]);
    let dead = view.pods.iter_mut().find(|pod| is_in_cloud(pod)).unwrap();
    let locality = Some("cloud/b".into());
    let replacement = Pod { name: "replacement".into(), address: None, locality, ..dead.clone() };
    dead.ready = false;
    view.pods.push(replacement);
    assert_eq!(cloud(&view), 1);
}

#[test]
fn a_destination_that_answers_without_telemetry_keeps_its_share() {
    const FAR: &str = "backend.far.example";
    let mut view = window([30, 30, 40], [30, 30, 40]);
    view.pods.retain(|pod| !is_in_cloud(pod));
    let Routing::Routes(routes) = &mut view.targets[0].routing else { unreachable!() };
    (routes[0].backends[2].host, routes[0].backends[2].subset) = (FAR.into(), None);

    let window = &mut view.window;
    let [far, subset, place] = [FAR, "cloud", "cloud/a"].map(|name| window.names.intern(name));
    let reporters = window.reporters().to_vec();
    window.records.retain(|record| reporters[record.reporter.0 as usize].locality != place);
    window.records.iter_mut().filter(|call| call.subset == subset).for_each(|call| call.host = far);
    let outcome = first(&view);
    assert_eq!(outcome.weights[0].to["cloud"], 40, "{}", outcome.reason);
}
