//! `inspect`.

use std::fs::{self, File};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{command, failure, json, stdout};

/// An inbound and an outbound line of `web`, and an inbound line of one of two `cart` pods.
fn request(number: u32, forwarded: bool) -> [Value; 3] {
    let (id, cart) = (format!("request-{number}"), format!("10.0.0.{}:80", 2 + number % 2));
    let onward = if forwarded { id.clone() } else { format!("call-{number}") };
    let line = |id: &str, service, cluster, millis: u32, [from, at, upstream]: [&str; 3]| {
        json!({
            "start_time": format!("2026-01-01T12:00:{:02}.{}00Z", number / 10, number % 10),
            "duration": millis, "request_id": id, "response_code": 200, "upstream_cluster": cluster,
            "authority": format!("{service}.shop.svc.cluster.local"), "upstream_host": upstream,
            "downstream_remote_address": from, "downstream_local_address": at,
        })
    };
    let (web, outbound) = ("10.0.0.1:80", "outbound|80||cart.shop.svc.cluster.local");
    [
        line(&id, "web", "inbound|80||", 100 + number, ["192.0.2.1:5", web, web]),
        line(&onward, "cart", outbound, 40, ["10.0.0.1:6", "10.96.0.1:80", &cart]),
        line(&onward, "cart", "inbound|80||", 30, ["10.0.0.1:7", &cart, &cart]),
    ]
}

/// A folder with the log of ten requests a second for 30 seconds, and the path of the log.
fn logs(forwarded: bool) -> (TempDir, String) {
    let folder = TempDir::new().unwrap();
    let lines =
        (0..300).flat_map(|number| request(number, forwarded)).map(|line| format!("{line}\n"));
    let path = folder.path().join("proxy.log");
    fs::write(&path, lines.chain(["Envoy proxy is ready".into()]).collect::<String>()).unwrap();
    (folder, path.to_string_lossy().into_owned())
}

fn codes(answer: &Value) -> Vec<&str> {
    answer["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|found| found["code"].as_str().unwrap())
        .collect()
}

#[test]
fn it_shows_services_pods_calls_and_what_was_skipped() {
    let (_folder, log) = logs(true);
    let answer = json(&["inspect", &log]);
    assert_eq!((&answer["records"], &answer["traces"]), (&json!(900), &json!(300)));
    assert_eq!(answer["services"], json!(["cart.shop", "web.shop"]));
    assert_eq!(answer["skipped"], json!({"unrecognised": 1}));
    let call = json!({"from": "web.shop", "to": "cart.shop", "calls": 300, "perRequest": 1.0, "reported": true});
    assert_eq!(answer["calls"], json!([call]));
    assert_eq!(answer["load"][0]["pods"][1]["requests"], 150);
    let web = |key: &str| answer["load"][1][key].as_f64().unwrap();
    assert!((0.384..0.385).contains(&web("p95Seconds")) && (web("perSecond") - 10.0).abs() < 0.05);
    assert_eq!(codes(&answer), ["NoLocalities"]);
    assert!(stdout(&["inspect", &log]).starts_with("900 records in 300 traces over 30.0 s\n"));
}

#[test]
fn it_names_the_service_that_does_not_forward_ids() {
    let (_folder, log) = logs(false);
    let answer = json(&["inspect", &log]);
    assert_eq!(codes(&answer), ["NoLocalities", "IdsNotForwarded"]);
    assert!(answer["findings"][1]["problem"].as_str().unwrap().contains("by web.shop belong"));
}

#[test]
fn it_finds_orphans_among_too_few_sampled_spans_and_prints_names_as_text() {
    let folder = TempDir::new().unwrap();
    let span = json!([{
        "traceId": "1", "id": "2", "parentId": "3", "timestamp": 1_767_268_800_000_000_u64,
        "duration": 5, "localEndpoint": {"serviceName": "\u{1b}[2Jweb"},
    }]);
    fs::write(folder.path().join("trace"), span.to_string()).unwrap();
    let folder = folder.path().to_str().unwrap();
    let expected = ["TooFewRequests", "NoLocalities", "Orphans", "MaybeSampled"];
    assert_eq!(codes(&json(&["inspect", folder])), expected);
    assert!(!stdout(&["inspect", folder]).contains('\u{1b}'));
}

#[test]
fn a_folder_and_standard_input_read_as_the_file_does() {
    let (folder, log) = logs(true);
    fs::write(folder.path().join(".hidden"), "not telemetry").unwrap();
    let expected = stdout(&["inspect", &log]);
    assert_eq!(stdout(&["inspect", folder.path().to_str().unwrap()]), expected);
    let piped = command().args(["inspect", "-"]).stdin(File::open(&log).unwrap()).output().unwrap();
    assert_eq!((String::from_utf8(piped.stdout).unwrap(), piped.stderr), (expected, Vec::new()));
}

#[test]
fn the_starter_policy_steers_the_service_with_several_pods_for_the_one_at_the_entry() {
    let (_folder, log) = logs(true);
    let manifests = stdout(&["inspect", "--policy", &log]);
    let (prices, policy) = manifests.split_once("---\n").unwrap();
    serde_yaml::from_str::<fluidlb::api::CostModel>(prices).unwrap();
    let policy: fluidlb::api::BalancingPolicy = serde_yaml::from_str(policy).unwrap();
    assert_eq!(policy.metadata.namespace.as_deref(), Some("shop"));
    assert_eq!(
        (&*policy.spec.targets[0].name, &*policy.spec.objectives[0].service),
        ("cart", "web")
    );
    assert!((0.384..0.5).contains(&policy.spec.objectives[0].latency.seconds()));

    let (ours, rules) = manifests.split_once("uncomment these:\n").unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{ours}\n{}", rules.replace("# ", ""))).unwrap();
    assert!(stdout(&["plan", "-f", file.path().to_str().unwrap(), &log]).starts_with("Hold"));
}

#[test]
fn nothing_usable_exits_1_with_the_file_and_the_cause() {
    assert!(failure(&["inspect", "LICENSE"], 1).contains("LICENSE: skipped"));
    assert!(failure(&["inspect", "no-such-file"], 1).contains("cannot read no-such-file"));
    assert!(failure(&["inspect"], 2).contains("<TELEMETRY>"));
}
