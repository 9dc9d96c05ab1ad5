//! The definitions that ship, and manifests as the commands read them.

use std::fs::{self, File};

use fluidlb::api::TargetKind;
use fluidlb::mesh::{Bundle, Manifests};

use crate::support;

const POLICY: &str = "examples/recording/policy.yaml";
const SPANS: &str = "examples/recording/spans.jsonl.gz";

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

#[test]
fn the_chart_names_the_image_of_this_version() {
    let line = concat!("appVersion: ", env!("CARGO_PKG_VERSION"));
    assert!(include_str!("../../charts/fluidlb/Chart.yaml").lines().any(|found| found == line));
}

#[test]
fn the_example_of_the_install_guide_is_valid_and_may_be_written() {
    let guide = include_str!("../../docs/install.md");
    let example = guide.split("```").find(|block| block.contains("kind: CostModel")).unwrap();
    let bundle = Bundle::parse("install.md", example.trim_start_matches("yaml")).unwrap();
    assert_eq!((bundle.targets.len(), bundle.refusals.len()), (1, 0));
}

#[test]
fn a_folder_and_powershells_utf16_on_standard_input_plan_as_the_clean_file_does() {
    let clean = include_str!("../../examples/recording/policy.yaml");
    let (first, rest) = clean.split_once("---\n").unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let (folder, piped) = (scratch.path(), scratch.path().join("piped.txt"));
    fs::write(folder.join("prices.yml"), first).unwrap();
    let windows = format!("\u{feff}{}", rest.replace('\n', "\r\n"));
    fs::write(&piped, Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();

    let mut plan = support::command();
    plan.args(["plan", "-o", "yaml", SPANS, "-f", "-", "-f"]).arg(folder);
    let output = plan.stdin(File::open(piped).unwrap()).output().unwrap();
    let expected = support::stdout(&["plan", "-o", "yaml", SPANS, "-f", POLICY]);
    assert_eq!(String::from_utf8(output.stdout).unwrap(), expected);
}

#[test]
fn a_file_that_is_missing_or_holds_no_manifests_is_named() {
    for file in ["missing.yaml", SPANS, "LICENSE"] {
        let error = support::failure(&["plan", "-f", file, SPANS], 1);
        assert!(error.starts_with(&format!("error: {file}: ")), "{error}");
    }
}

#[test]
#[ignore = "needs the shared data"]
fn shared_manifests_give_the_weights_they_hold() {
    use TargetKind::*;
    for (file, kind, name, rows, first) in [
        ("destinationrule-bookinfo-subsets", DestinationRule, "reviews", 0, &[][..]),
        ("destinationrule-locality-distribute", DestinationRule, "azi", 6, &[100]),
        ("httproute-multicluster", HttpRoute, "store", 1, &[90, 10]),
        ("httproute-reviews-90-10", HttpRoute, "reviews", 1, &[90, 10]),
        ("virtualservice-reviews-90-10", VirtualService, "reviews", 1, &[90, 10]),
    ] {
        let policy = include_str!("../../examples/recording/policy.yaml").replace(
            "kind: DestinationRule, name: backend",
            &format!("kind: {kind}, name: {name}"),
        );
        let public = support::shared(&format!("corpus/manifests/{file}.yaml"));
        let mut manifests = Manifests::default();
        manifests.add(POLICY, &policy).unwrap();
        manifests.add(file, &fs::read_to_string(public).unwrap()).unwrap();
        let bundle = manifests.bundle(None, None).unwrap();
        let found = bundle.targets[0].rows();
        let weights: Vec<u32> =
            found.iter().take(1).flat_map(|row| row.to.values()).copied().collect();
        assert_eq!((found.len(), &weights[..], bundle.refusals), (rows, first, vec![]), "{file}");
    }
}
