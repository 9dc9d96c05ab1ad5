//! From the last release to this one and back, while a mesh is being steered.

use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::rig::bed::{Bed, DEAR_RULE};
use crate::rig::cluster::text;
use crate::rig::host::Host;
use crate::rig::operator::RELEASED;
use crate::rig::policy::POLICY;

/// The names of what the controller has learnt, and the original weights.
fn kept(bed: &Bed) -> (Vec<String>, Value) {
    let (mut status, mut json) = (bed.cluster.status(POLICY), String::new());
    let packed = BASE64_STANDARD.decode(text(&status["memory"])).unwrap();
    flate2::read::GzDecoder::new(&packed[..]).read_to_string(&mut json).unwrap();
    let stored: Value = serde_json::from_str(&json).unwrap();
    let learnt = stored["memory"]["experience"]["estimates"].as_object().unwrap();
    (learnt.keys().cloned().collect(), status["targets"][0]["original"].take())
}

/// Replaces the one replica as a Deployment would. For two steps both take half of the telemetry.
fn roll(bed: &mut Bed) {
    bed.add_replica();
    bed.next_step();
    bed.next_step();
    let (learnt, original) = kept(bed);
    let old = bed.replicas.remove(0);
    bed.update_endpoints();
    old.terminate(&bed.cluster);
    bed.next_step();
    assert_eq!(bed.cluster.audited_steps().last().unwrap().pod, bed.replicas[0].name);
    let after = kept(bed);
    assert!(
        !learnt.is_empty() && learnt.iter().all(|it| after.0.contains(it)),
        "{learnt:?} {after:?}"
    );
    assert_eq!(after.1, original);
}

/// `from` has the values of the first install. Steps are short, so that there are enough of them.
fn upgrade_and_roll_back(from: &Value) {
    let mut bed = Bed::under(&Host::new(), from);
    bed.steer(DEAR_RULE, json!({"step": {"maxChange": 0.05}}));
    bed.next_step();
    bed.cluster.release("upgrade", &json!({"podAnnotations": {"revision": "2"}}));
    roll(&mut bed);
    bed.cluster.helm(&["rollback", "fluidlb"]);
    roll(&mut bed);
    for step in bed.finish() {
        let length = crate::rig::weights::distance(step.from.unwrap(), step.to);
        assert!(length <= 0.06, "the weights jumped: {step:?}");
        bed.assert_whole_window(&step);
    }
}

#[test]
#[ignore = "needs the test bed"]
fn a_rollout_and_its_rollback_lose_nothing() {
    upgrade_and_roll_back(&json!({}));
}

#[test]
#[ignore = "needs the test bed, and builds the last release"]
fn long_the_last_release_is_upgraded_and_rolled_back_to() {
    upgrade_and_roll_back(&json!({"image": {"tag": RELEASED}}));
}
