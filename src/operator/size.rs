//! The status of a policy over a very large mesh, against etcd's limit.

use jiff::Timestamp;
use serde_json::json;

use super::{ledger, memory, report};
use crate::api::status::BalancingPolicyStatus;
use crate::control::decide::decide;
use crate::control::memory::Memory;
use crate::control::outcome::{Code, Outcome};
use crate::control::snapshot::{OFFLINE_REFLEX_SECONDS, Snapshot};
use crate::demo::wiring;
use crate::mesh::object::Object;
use crate::mesh::{adoption, registry};
use crate::sim::random::Case;

const ETCDS_LIMIT: usize = 1_572_864;

/// The first decision on a mesh whose first entry point has this `limit`.
fn first_decision(services: usize, limit: &str) -> (Outcome, Memory) {
    let case = Case::large(services, 1);
    let mut mesh = case.mesh(&case.fitted, 1.0, 1);
    mesh.window(0.3);
    let objective =
        json!({"name": "p95", "service": "frontend0", "percentile": 95, "latency": limit});
    let policy = json!({"targets": [], "objectives": [objective], "step": {"limitPer": "Row"}});
    let prices = json!({"transfer": [{"from": "*", "to": "*", "perGB": 0.02}]});
    let snapshot = Snapshot {
        namespace: "demo",
        policy: &serde_json::from_value(policy).unwrap(),
        prices: &serde_json::from_value(prices).unwrap(),
        targets: &wiring::targets(&case.world, &case.fitted.weights),
        adoption: &adoption::LISTED,
        pods: &wiring::pods(&mesh),
        registry: &registry::UNKNOWN,
        window: &mesh.window(2.0).0,
        reflex_seconds: OFFLINE_REFLEX_SECONDS,
    };
    decide(&snapshot, &Memory::default())
}

#[test]
fn a_thousand_services_fit_well_under_it_with_every_original() {
    let (outcome, remembered) = first_decision(1_000, "10s");
    assert_eq!((outcome.code, outcome.weights.len()), (Code::Cheaper, 3_000), "{}", outcome.reason);
    let mut status = BalancingPolicyStatus::default();
    for minute in 1..=12 {
        report::record(
            &mut status,
            &outcome,
            Timestamp::from_second(60 * minute).unwrap(),
            1,
            None,
        );
    }
    status.memory = Some(memory::pack(&remembered));
    for rows in outcome.weights.chunks(3) {
        let bare = Object::new(json!({
            "apiVersion": "networking.istio.io/v1",
            "kind": "DestinationRule",
            "metadata": {"name": rows[0].target, "uid": "0d6f3a52-9c1b-4c57-8a3e-5b7f2e9d4c10"},
            "spec": {"host": rows[0].target},
        }));
        let (bare, records) = (bare.unwrap(), &mut status.targets);
        let written = bare.with_rows(rows).unwrap();
        ledger::save_original(records, &bare, &written).unwrap();
        ledger::note_write(records, &written);
        assert_eq!(ledger::restored(&records[records.len() - 1], &written).unwrap(), Some(bare));
    }

    let bytes = serde_json::to_vec(&status).unwrap().len();
    println!("{bytes} bytes, of which {} are memory", status.memory.as_ref().unwrap().len());
    assert!(bytes < ETCDS_LIMIT * 2 / 3);
    assert_eq!(memory::unpack(status.memory.as_deref()).unwrap(), remembered);
}

#[test]
fn a_large_mesh_still_says_that_its_objective_is_out_of_reach() {
    assert_eq!(first_decision(100, "5ms").0.code, Code::ObjectiveUnreachable);
}
