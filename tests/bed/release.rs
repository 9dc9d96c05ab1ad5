//! What a release is made of: the image, the archives and their manifests.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use serde_json::{Value, json};

use crate::rig::bed::{Bed, DEAR_RULE, mesh_cluster};
use crate::rig::cluster::{documents, text};
use crate::rig::host::Host;
use crate::rig::mesh::NEARBY;
use crate::rig::operator::UNPACKED;
use crate::rig::process::{Run, checkout, part, tethered};

const BINARY: &str = env!("CARGO_BIN_EXE_fluidlb");
const VERSION: &str = env!("CARGO_PKG_VERSION");

fn untar(archive: &str, into: &str) {
    fs::create_dir_all(into).unwrap();
    tethered("tar").args(["xf", archive, "-C", into]).succeed();
}

/// Builds the image around `binary` or else a static one, and steers with it.
fn steer_from_the_image(binary: Option<&str>) {
    let cluster = mesh_cluster(&Host::new());
    let [archive, layout, root] = ["image.tar", "image", "image/root"].map(|it| cluster.path(it));
    tethered(checkout("release/image")).arg(&archive).args(binary).succeed();
    untar(&archive, &layout);
    let read = |path: &str| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
    let blob = |descriptor: &Value| {
        let digest = text(&descriptor["digest"]).trim_start_matches("sha256:");
        let path = format!("{layout}/blobs/sha256/{digest}");
        assert!(tethered("sha256sum").arg(&path).succeed().starts_with(digest));
        assert_eq!(descriptor["size"], fs::metadata(&path).unwrap().len());
        path
    };
    let manifest = read(&blob(&read(&format!("{layout}/index.json"))["manifests"][0]));
    fs::copy(blob(&manifest["config"]), cluster.path("image/config.json")).unwrap();
    untar(&blob(&manifest["layers"][0]), &root);
    assert_eq!(read(&cluster.path("image/config.json"))["config"]["User"], "65532:65532");
    let files = tethered("find").args([&root, "-type", "f"]).succeed();
    assert_eq!(files.contains(".so"), binary.is_some(), "{files}");

    let mut bed = Bed::on(cluster, NEARBY, &json!({"image": {"tag": UNPACKED}}));
    bed.steer(DEAR_RULE, json!({}));
    bed.next_step();
    bed.finish();
}

#[test]
#[ignore = "needs the test bed"]
fn the_operator_runs_from_its_image_as_nobody_on_a_read_only_root() {
    steer_from_the_image(Some(BINARY));
}

#[test]
#[ignore = "needs the test bed, and makes a release build"]
fn long_the_image_needs_no_libraries() {
    steer_from_the_image(None);
}

/// The folder of a release whose chart pulls `image`.
fn assembled(host: &Host, image: &str) -> String {
    let dist = host.path("dist");
    host.command(checkout("release/build")).args([&dist, BINARY]).succeed();
    let mut assemble = host.command(checkout("release/assemble"));
    assemble.args([&dist, image, "https://example.com/fluidlb"]);
    assemble.env("HELM", part("helm")).succeed();
    dist
}

#[test]
#[ignore = "needs the test bed"]
fn a_release_has_an_archive_a_chart_and_a_krew_manifest_that_agree() {
    let host = Host::new();
    let dist = assembled(&host, "registry.example.com/fluidlb");

    let sums = host.command("sha256sum").args(["-c", "SHA256SUMS"]).current_dir(&dist).succeed();
    assert_eq!(sums.lines().count(), 3, "{sums}");
    let read = |name: &str| fs::read_to_string(Path::new(&dist).join(name)).unwrap();
    let platform = documents(&read("krew.yaml"))[0]["spec"]["platforms"][0].clone();
    let archive = text(&platform["uri"]).rsplit('/').next().unwrap();
    assert!(read("SHA256SUMS").contains(&format!("{}  {archive}", text(&platform["sha256"]))));
    untar(&format!("{dist}/{archive}"), &host.path("plugin"));
    let plugin = host.path(&format!("plugin/{}", text(&platform["bin"])));
    assert!(host.command(plugin).arg("--version").succeed().contains(VERSION));

    let chart = format!("{dist}/fluidlb-{VERSION}.tgz");
    let rendered = host.command(part("helm")).args(["template", &chart]).succeed();
    assert!(rendered.contains(&format!("registry.example.com/fluidlb:{VERSION}")));
}

#[test]
#[ignore = "needs the test bed"]
fn long_a_registry_takes_the_image_and_the_chart() {
    let (host, crane) = (Host::new(), part("crane"));
    // crane speaks plain HTTP to no other address of the loopback.
    let registry = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut serve = host.command(&crane);
    let _registry =
        host.serve("registry", serve.args(["registry", "serve", "--address", &registry]));
    host.wait_for("the registry", || host.get(&format!("http://{registry}/v2/")));
    let (image, charts) = (format!("{registry}/fluidlb"), format!("oci://{registry}/charts"));
    let mut push = host.command(checkout("release/push"));
    push.args([&assembled(&host, &image), &image, &charts, "--plain-http"]);
    push.env("HELM", part("helm")).env("CRANE", &crane).succeed();

    let tagged = format!("{image}:{VERSION}");
    host.command(&crane).args(["validate", "--remote", &tagged]).succeed();
    let index = documents(&host.command(&crane).args(["manifest", &tagged]).succeed());
    assert_eq!(index[0]["manifests"][0]["platform"]["os"], "linux");
    let template = ["template", &format!("{charts}/fluidlb"), "--plain-http"];
    assert!(host.command(part("helm")).args(template).succeed().contains(&tagged));
}
