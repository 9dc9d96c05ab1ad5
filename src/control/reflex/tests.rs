//! The reflex against a simulated mesh: three zones, each with 85 calls a second and three pods that
//! can do 200, and 98% of the calls kept in their zone.

use std::sync::LazyLock;

use super::{Moment, reflex};
use crate::api::policy::{ShareBound, Strategy};
use crate::control::decide::decide;
use crate::control::memory::Memory;
use crate::control::outcome::{Code, Decision, Outcome};
use crate::control::snapshot::Snapshot;
use crate::demo::scenario::Scenario;
use crate::demo::wiring;
use crate::mesh::locality;
use crate::mesh::pod::Pod;
use crate::mesh::registry::Registry;
use crate::mesh::target::Target;
use crate::sim::{Arrivals, Change, Mesh, Split};
use crate::telemetry::Recent;

const ZONES: [&str; 3] = ["eu/a", "eu/b", "eu/c"];
const LOCAL: [[u32; 3]; 3] = [[98, 1, 1], [1, 98, 1], [1, 1, 98]];

#[derive(Clone)]
struct Rig {
    scenario: Scenario,
    mesh: Mesh,
    memory: Memory,
}

impl Rig {
    /// Before any window.
    fn unfitted() -> Self {
        let mut scenario = Scenario::built_in("reclaim").unwrap();
        scenario.targets = wiring::targets(&scenario.world, &splits(LOCAL));
        let mut mesh = Mesh::new(&scenario.world, 1).unwrap();
        mesh.set_weights(&splits(LOCAL)).unwrap();
        mesh.remember(10.0);
        Self { scenario, mesh, memory: Memory::default() }
    }

    /// After one step, which found nothing to save.
    fn new() -> Self {
        static FITTED: LazyLock<Rig> = LazyLock::new(|| {
            let mut rig = Rig::unfitted();
            rig.mesh.run(40.0);
            assert_eq!(rig.step().code, Code::Settled);
            rig
        });
        FITTED.clone()
    }

    fn step(&mut self) -> Outcome {
        let Scenario { policy, prices, targets, .. } = &self.scenario;
        let (window, pods) = (&self.mesh.collect().0, &wiring::pods(&self.mesh));
        let snapshot = Snapshot {
            namespace: "demo",
            policy,
            prices,
            targets,
            pods,
            window,
            reflex_seconds: 5.0,
            adoption: &crate::mesh::adoption::LISTED,
            registry: &Registry::default(),
        };
        let decided = decide(&snapshot, &self.memory);
        self.obey(decided)
    }

    /// Asks the reflex after a second, with the pods and the counters as `seen` leaves them.
    fn look(&mut self, seen: impl FnOnce(&mut Vec<Pod>, &mut Option<Recent>)) -> Outcome {
        self.mesh.run(1.0);
        let (mut pods, mut recent) =
            (wiring::pods(&self.mesh), Some(Recent::of(&self.mesh.recent())));
        seen(&mut pods, &mut recent);
        let Scenario { policy, targets, .. } = &self.scenario;
        let (recent, now_ns) = (recent.as_ref(), self.mesh.now_ns());
        let decided = reflex(
            &Moment {
                namespace: "demo",
                policy,
                targets,
                pods: &pods,
                registry: &Registry::default(),
                recent,
                now_ns,
            },
            &self.memory,
        );
        self.obey(decided)
    }

    fn obey(&mut self, (outcome, memory): (Outcome, Memory)) -> Outcome {
        self.memory = Memory::from_json(&memory.to_json()).unwrap();
        let new = |row: &_| outcome.weights.iter().find(|new| new.is_same_as(row)).cloned();
        self.scenario.targets =
            self.scenario.targets.iter().map(|target| target.with_rows(new)).collect();
        self.mesh.set_weights(&splits(self.weights())).unwrap();
        outcome
    }

    /// The moves of some seconds, each with the second in which it came.
    fn moves(&mut self, seconds: u32) -> Vec<(u32, Code)> {
        let looks = (1..=seconds).map(|second| (second, self.look(|_, _| {})));
        looks
            .filter(|(_, outcome)| outcome.decision != Decision::Hold)
            .map(|(second, outcome)| (second, outcome.code))
            .collect()
    }

    fn weights(&self) -> [[u32; 3]; 3] {
        let rows = Target::rows(&self.scenario.targets[0]);
        [0, 1, 2].map(|from| {
            ZONES.map(|to| rows[from].to.get(&locality::zone_key(to)).copied().unwrap_or(0))
        })
    }

    fn pods(&mut self, locality: &str, count: u32) {
        self.mesh
            .apply(&Change::Pods { service: "backend".into(), locality: locality.into(), count })
            .unwrap();
    }

    fn errors(&mut self, locality: &str, share: f64) {
        self.mesh
            .apply(&Change::Errors { service: "backend".into(), locality: locality.into(), share })
            .unwrap();
    }

    fn rate(&mut self, client: &str, rate: f64) {
        self.mesh
            .apply(&Change::Client { name: client.into(), arrivals: Arrivals::Poisson(rate) })
            .unwrap();
    }

    /// The true utilisation of the busiest backend pool.
    fn busiest(&self) -> f64 {
        let offered = self.mesh.offered().into_iter().filter(|pool| pool.service == "backend");
        offered.map(|pool| pool.utilisation).fold(0.0, f64::max)
    }
}

fn splits(weights: [[u32; 3]; 3]) -> Vec<Split> {
    let split = |(from, row): (&str, [u32; 3])| Split {
        service: "backend".into(),
        caller: None,
        from: from.into(),
        to: ZONES
            .map(String::from)
            .into_iter()
            .zip(row)
            .filter(|&(_, weight)| weight > 0)
            .collect(),
    };
    ZONES.into_iter().zip(weights).map(split).collect()
}

#[test]
fn a_calm_moves_nothing_and_leaves_the_memory_as_it_was() {
    let mut rig = Rig::new();
    let before = rig.memory.clone();
    assert_eq!(rig.moves(120), []);
    assert_eq!(rig.memory, before);
}

#[test]
fn lost_pods_are_answered_at_once_without_telemetry_and_new_ones_count_gradually() {
    let mut rig = Rig::new();
    rig.pods("eu/a", 1);
    let outcome = rig.look(|_, recent| *recent = None);
    assert_eq!(outcome.code, Code::PodsLost, "{}", outcome.reason);
    assert!(outcome.reason.contains("backend in eu/a has 1 of its 3 pods"), "{}", outcome.reason);
    // No more leaves than must, and the other rows stay as they are.
    assert!(
        (0.45..0.8).contains(&rig.busiest()) && rig.weights()[1..] == LOCAL[1..],
        "{:?}",
        rig.weights()
    );
    assert_eq!(rig.moves(60), []);

    let away = rig.weights();
    rig.pods("eu/a", 3);
    rig.moves(10);
    assert_eq!(rig.weights(), away);
    let returns = rig.moves(110);
    assert!(returns.iter().all(|&(_, code)| code == Code::Returning), "{returns:?}");
    assert!(returns.windows(2).all(|pair| pair[1].0 - pair[0].0 >= 60), "{returns:?}");
    assert_eq!(rig.weights(), LOCAL);
}

#[test]
fn a_rolling_update_with_enough_capacity_moves_nothing() {
    let mut rig = Rig::new();
    for (zone, count) in itertools::iproduct!(ZONES, [4, 3, 2, 3]) {
        rig.pods(zone, count);
        assert_eq!(rig.moves(4), [], "{count} in {zone}");
    }
}

#[test]
fn a_surge_is_spread_within_seconds_and_silence_does_not_end_it() {
    let mut rig = Rig::new();
    rig.rate("a", 255.0);
    let moves = rig.moves(15);
    assert!(
        moves[0].0 <= 3 && moves.windows(2).all(|pair| pair[1].0 - pair[0].0 >= 5),
        "{moves:?}"
    );
    assert!(rig.busiest() < 0.85, "{:?}", rig.weights());

    let silence = |_: &mut Vec<Pod>, recent: &mut Option<Recent>| {
        recent.iter_mut().for_each(|recent| (recent.sent, recent.served) = Default::default());
    };
    assert!((0..70).all(|_| rig.look(silence).decision == Decision::Hold || rig.busiest() < 0.85));
    rig.rate("a", 85.0);
    rig.moves(90);
    assert_eq!(rig.weights(), LOCAL);
}

#[test]
fn when_no_split_fits_it_goes_by_capacity_and_holds() {
    let mut rig = Rig::new();
    rig.pods("eu/a", 1);
    rig.pods("eu/b", 1);
    rig.pods("eu/c", 2);
    assert_eq!(rig.moves(15), [(1, Code::ByCapacity)]);
    assert_eq!(rig.weights(), [[25, 25, 50]; 3]);
}

#[test]
fn a_failing_pool_is_left_and_returned_to_but_not_into_overloading_the_others() {
    let mut rig = Rig::new();
    rig.errors("eu/b", 1.0);
    assert_eq!(rig.moves(20), [(1, Code::PoolFailing)]);
    assert!(rig.weights().iter().all(|row| row[1] == 1), "{:?}", rig.weights());

    let mut short = rig.clone();
    short.pods("eu/a", 1);
    short.pods("eu/c", 2);
    short.moves(2);
    let spilt = short.weights()[0][1];
    // The others can do 200 of the 255, and are filled to nine tenths.
    assert!((25..=34).contains(&spilt), "{:?}", short.weights());

    rig.errors("eu/b", 0.0);
    let back = rig.moves(20);
    assert!(matches!(back[..], [(4..=15, Code::Returning)]) && rig.weights() == LOCAL, "{back:?}");
}

#[test]
fn a_pool_that_has_become_slow_is_relieved() {
    let mut rig = Rig::new();
    let (service, locality) = ("backend".into(), "eu/c".into());
    rig.mesh.apply(&Change::Slowdown { service, locality, factor: 4.0 }).unwrap();
    assert_eq!(rig.moves(10)[0].1, Code::Backlog);
    // It can now do 50 calls a second.
    assert!(rig.weights()[2][2] < 50, "{:?}", rig.weights());
}

#[test]
fn absurd_counters_end_near_the_split_by_capacity() {
    let forgeries: [fn(&mut Recent); 4] = [
        |recent| {
            recent.sent[0].series.counts.iter_mut().for_each(|count| count.requests = u32::MAX)
        },
        |recent| {
            recent
                .served
                .iter_mut()
                .flat_map(|pod| &mut pod.series.counts)
                .for_each(|count| count.requests = u32::MAX)
        },
        |recent| {
            let others = recent.served.iter_mut().filter(|served| &*served.pod.locality != "eu/a");
            others
                .flat_map(|pod| &mut pod.series.counts)
                .for_each(|count| count.failures = count.requests);
        },
        |recent| {
            let others = recent.served.iter_mut().filter(|served| &*served.pod.locality != "eu/a");
            others.flat_map(|pod| &mut pod.series.counts).for_each(|count| count.seconds = 1e300);
        },
    ];
    for (position, forge) in forgeries.into_iter().enumerate() {
        let mut rig = Rig::new();
        for _ in 0..12 {
            rig.look(|_, recent| recent.iter_mut().for_each(forge));
            let weights = rig.weights();
            assert!(
                weights.as_flattened().iter().all(|weight| (30..=37).contains(weight)),
                "{position}: {weights:?}"
            );
        }
    }
}

#[test]
fn pods_that_the_api_server_does_not_show_are_not_taken_for_none() {
    let mut rig = Rig::new();
    assert_eq!(rig.look(|pods, _| pods.clear()).code, Code::Calm);
}

#[test]
fn with_no_model_a_loss_of_pods_goes_by_ready_capacity() {
    let mut rig = Rig::unfitted();
    assert_eq!(rig.look(|_, _| {}).code, Code::NoModel);
    rig.pods("eu/a", 1);
    assert_eq!(rig.moves(3), [(1, Code::PodsLost)]);
    assert_eq!(rig.weights(), [[14, 43, 43]; 3]);
}

#[test]
fn people_come_first() {
    let after_loss = |change: fn(&mut Rig)| {
        let mut rig = Rig::new();
        change(&mut rig);
        rig.pods("eu/a", 1);
        (rig.look(|_, _| {}).code, rig)
    };
    assert_eq!(after_loss(|rig| rig.scenario.policy.suspend = true).0, Code::Suspended);
    assert_eq!(
        after_loss(|rig| rig.scenario.policy.reflex.enabled = Some(false)).0,
        Code::ReflexOff
    );
    assert_eq!(
        after_loss(|rig| rig.scenario.policy.step.strategy = Strategy::Gradient).0,
        Code::ReflexOff
    );

    let (_, capped) = after_loss(|rig| {
        let bound = ShareBound {
            from: Some("eu/a".into()),
            to: "eu/b".into(),
            max: Some(5),
            ..ShareBound::default()
        };
        rig.scenario.policy.shares.push(bound);
    });
    assert!(capped.weights()[0][1] <= 5 && capped.busiest() < 0.85, "{:?}", capped.weights());

    let (_, mut edited) = after_loss(|_| {});
    let theirs = [[70, 20, 10], LOCAL[1], LOCAL[2]];
    edited.scenario.targets = wiring::targets(&edited.scenario.world, &splits(theirs));
    edited.pods("eu/a", 3);
    assert_eq!((edited.moves(100), edited.weights()), (Vec::new(), theirs));
}

#[test]
fn it_never_adds_distribute() {
    let mut rig = Rig::new();
    let bare = Scenario::built_in("reclaim").unwrap().targets;
    rig.pods("eu/a", 1);
    let (policy, pods) = (&rig.scenario.policy, &wiring::pods(&rig.mesh));
    let moment = Moment {
        namespace: "demo",
        policy,
        targets: &bare,
        registry: &Registry::default(),
        pods,
        recent: None,
        now_ns: rig.mesh.now_ns(),
    };
    let (outcome, _) = reflex(&moment, &rig.memory);
    assert_eq!((outcome.decision, outcome.weights), (Decision::Hold, Vec::new()));
}

#[test]
fn a_window_in_which_it_moved_ends_in_a_step_that_does_not_undo_it() {
    let mut rig = Rig::new();
    rig.moves(20);
    rig.pods("eu/a", 1);
    rig.moves(20);
    let (away, learnt) = (rig.weights(), rig.memory.history.clone());
    let outcome = rig.step();
    assert!(
        outcome.predicted_cost_per_hour.is_some() && rig.memory.history != learnt,
        "{}",
        outcome.reason
    );
    assert_eq!((outcome.decision, rig.weights()), (Decision::Hold, away));

    // A loss that lasts a whole window is the step's to plan for.
    rig.moves(40);
    rig.step();
    rig.moves(70);
    assert_eq!(rig.look(|_, _| {}).code, Code::Calm);
    assert!(rig.busiest() < 0.85, "{:?}", rig.weights());
}

#[test]
fn an_edited_memory_cannot_make_it_panic() {
    let mut rig = Rig::new();
    rig.pods("eu/a", 1);
    let stored = rig.memory.to_json();
    for (from, to) in [
        (r#""pools":[0]"#, r#""pools":[9]"#),
        (r#""cores":2.0"#, r#""cores":-2.0"#),
        (r#""calls":[1.0,"#, r#""calls":["#),
        (r#""pods":3"#, r#""pods":0"#),
        (r#""rate":"#, r#""rate":-"#),
    ] {
        assert!(stored.contains(from), "{from}");
        let mut rig =
            Rig { memory: Memory::from_json(&stored.replace(from, to)).unwrap(), ..rig.clone() };
        rig.moves(2);
        assert!(rig.weights().iter().all(|row| row.iter().sum::<u32>() == 100));
    }
}
