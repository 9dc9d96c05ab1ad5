//! Installing as users do: the chart with Helm, and the command with Cargo.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::rig::bed::{Bed, DEAR_RULE};
use crate::rig::cluster::{SYSTEM, items};
use crate::rig::operator::{DEPLOYMENT, Replica};
use crate::rig::policy::{self, COST_MODEL, POLICY};
use crate::rig::process::{Run, checkout, tethered};

const CRD: &str = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/costmodels.fluidlb.dev";

#[test]
#[ignore = "needs the test bed"]
fn helm_installs_upgrades_and_uninstalls() {
    let mut bed = Bed::start();
    assert_service_reaches(&bed, &bed.replicas[0]);
    bed.steer(DEAR_RULE, json!({}));
    bed.next_step();
    assert_eq!(grants(&bed, "other"), [true, false, false]);

    // The upgrade mends a CRD that is out of date, and narrows the rights to one namespace.
    let names = json!({"spec": {"names": {"categories": null}}});
    bed.cluster.patch(CRD, &names);
    let old = bed.replicas.remove(0);
    old.terminate(&bed.cluster);
    assert_eq!(bed.cluster.leader(), "", "the lease was not handed on");
    let notes = bed.cluster.release("upgrade", &json!({"watchNamespaces": ["demo"]}));
    assert!(notes.contains("kubectl"), "{notes}");
    assert!(bed.cluster.get(CRD).unwrap()["spec"]["names"]["categories"].is_array());
    assert_eq!(grants(&bed, "demo"), [true, false, false]);
    assert_eq!(grants(&bed, "other"), [false, false, false]);
    bed.add_replica();
    bed.next_step();
    bed.finish();

    let [_, policy] = policy::manifests(json!({"mode": "Recommend"}));
    bed.cluster.apply(policy);
    bed.replicas.remove(0).terminate(&bed.cluster);
    bed.cluster.helm(&["uninstall", "fluidlb"]);
    bed.cluster.wait_until_gone(DEPLOYMENT);
    assert_eq!(grants(&bed, "demo"), [false, false, false]);
    assert!(bed.cluster.get(POLICY).is_ok() && bed.cluster.get(COST_MODEL).is_ok());
    // A policy that never wrote has no finalizer that would now block its deletion.
    bed.cluster.delete(POLICY);
    bed.cluster.wait_until_gone(POLICY);
}

fn assert_service_reaches(bed: &Bed, replica: &Replica) {
    let service =
        bed.cluster.get(&format!("/api/v1/namespaces/{SYSTEM}/services/fluidlb")).unwrap();
    let mut selector = service["spec"]["selector"].as_object().unwrap().iter();
    assert!(selector.all(|(key, value)| replica.pod["metadata"]["labels"][key] == *value));
    for port in items(&service["spec"]["ports"]) {
        let address = (replica.address, replica.port(&port["targetPort"]) as u16);
        assert!(std::net::TcpStream::connect(address).is_ok(), "nothing listens behind {port}");
    }
}

/// Whether the operator may patch a DestinationRule, delete one, and read Secrets.
fn grants(bed: &Bed, namespace: &str) -> [bool; 3] {
    let user = format!("system:serviceaccount:{SYSTEM}:fluidlb");
    let rules = ("networking.istio.io", "destinationrules");
    [("patch", rules), ("delete", rules), ("get", ("", "secrets"))].map(
        |(verb, (group, resource))| {
            let wanted =
                json!({"namespace": namespace, "verb": verb, "group": group, "resource": resource});
            let review = json!({"spec": {"user": user, "resourceAttributes": wanted}});
            let path = "/apis/authorization.k8s.io/v1/subjectaccessreviews";
            bed.cluster.create(path, &review)["status"]["allowed"] == true
        },
    )
}

#[test]
#[ignore = "compiles the crate again"]
fn cargo_installs_the_last_commit_from_git() {
    let root = tempfile::tempdir().unwrap();
    install_and_run_demo(root.path(), &["--git", &format!("file://{}", checkout("").display())]);
}

#[test]
#[ignore = "compiles the crate again"]
fn cargo_installs_the_packaged_crate() {
    let root = tempfile::tempdir().unwrap();
    let mut package = cargo(root.path());
    package.args(["package", "--locked", "--no-verify", "--allow-dirty", "--manifest-path"]);
    package.arg(checkout("Cargo.toml")).succeed();
    let name = concat!("fluidlb-", env!("CARGO_PKG_VERSION"));
    let archive = format!("target/package/{name}.crate");
    tethered("tar").args(["xmf", &archive]).current_dir(&root).succeed();
    install_and_run_demo(root.path(), &["--path", name]);
}

/// Cargo in `root`, with the dependencies that these tests were built with, but its own binaries.
fn cargo(root: &Path) -> Command {
    let mut cargo = tethered(env!("CARGO"));
    cargo.current_dir(root).env("CARGO_TARGET_DIR", root.join("target"));
    cargo.env("CARGO_BUILD_BUILD_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    cargo.env("CARGO_INCREMENTAL", "0");
    cargo
}

fn install_and_run_demo(root: &Path, source: &[&str]) {
    let quickly = ["--debug", "--config", "profile.dev.package.fluidlb.opt-level=0"];
    cargo(root).args(["install", "--locked", "--root", "."]).args(quickly).args(source).succeed();
    let demo = tethered(root.join("bin/fluidlb")).arg("demo").current_dir(root).succeed();
    assert!(demo.contains("three-sites") && demo.contains("Shift"), "{demo}");
}
