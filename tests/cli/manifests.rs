//! The definitions that ship, and manifests as the commands read them.

use crate::support;

#[test]
fn the_checked_in_definitions_are_those_of_the_types() {
    let generated = support::stdout(&["crds"]);
    let copies = [
        include_str!("../../crds/fluidlb.yaml"),
        include_str!("../../charts/fluidlb/files/crds.yaml"),
    ];
    assert!(
        copies.iter().all(|copy| *copy == generated),
        "run: cargo run -- crds | tee crds/fluidlb.yaml > charts/fluidlb/files/crds.yaml"
    );
}
