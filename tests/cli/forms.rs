//! The same traffic gives the same plan in any form, and whatever is not users' traffic beside it.

use itertools::Itertools;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::webshop::{Call, Plan, Shop};

/// The fields of Istio's default line, in its order and between its quotes.
const DEFAULT: &str = r#"[start_time] "method path protocol" response_code response_flags via_upstream - "-" bytes_received bytes_sent duration - "-" "user_agent" "request_id" "authority" "upstream_host" upstream_cluster upstream_local_address downstream_local_address downstream_remote_address - default"#;
const OWN: &str = "start_time|duration|upstream_cluster|upstream_host|response_code|request_id|path|authority|bytes_sent|bytes_received|user_agent|response_flags|upstream_local_address|downstream_local_address|downstream_remote_address";

fn operator(field: &str) -> String {
    match field {
        "request_id" => "%REQ(X-REQUEST-ID)%".into(),
        "user_agent" => "%REQ(USER-AGENT)%".into(),
        "path" | "authority" => format!("%REQ(:{})%", field.to_uppercase()),
        _ => format!("%{}%", field.to_uppercase()),
    }
}

/// `layout`, with each name of a field replaced by its value in `line`.
fn written(layout: &str, line: &Value) -> String {
    let words = layout.chars().chunk_by(|&c| c.is_ascii_lowercase() || c == '_');
    let word = |word: String| match &line[&word] {
        Value::String(text) => text.clone(),
        Value::Number(number) => number.to_string(),
        _ if ["user_agent", "upstream_local_address"].contains(&&*word) => "-".into(),
        _ => word,
    };
    words.into_iter().map(|(_, letters)| word(letters.collect())).collect()
}

/// The log in each format and wrapper, with its name and the flags that it needs.
fn forms(lines: &[Value]) -> Vec<(&'static str, String, Vec<String>)> {
    let own = format!("--access-log-format={}", OWN.split('|').map(operator).join("|"));
    let formats = [
        (lines.iter().map(Value::to_string).collect_vec(), vec![]),
        (lines.iter().map(|line| written(DEFAULT, line)).collect(), vec![]),
        (lines.iter().map(|line| written(OWN, line)).collect(), vec![own]),
    ];
    let wrapped = |(lines, flags): (Vec<String>, Vec<String>)| {
        let values: Value = lines.iter().map(|line| json!(["17", line])).collect();
        let hits: Value = lines.iter().map(|line| json!({"_source": {"log": line}})).collect();
        let rows = lines.iter().map(|line| format!("17,\"{}\"\r\n", line.replace('"', "\"\"")));
        [
            ("plain", lines.join("\n")),
            ("Loki", json!({"data": {"result": [{"stream": {}, "values": values}]}}).to_string()),
            ("Elasticsearch", format!("{:#}", json!({"hits": {"hits": hits}}))),
            ("CSV", format!("\u{feff}@timestamp,@message\r\n{}", rows.collect::<String>())),
        ]
        .map(|(name, text)| (name, text, flags.clone()))
    };
    formats.into_iter().flat_map(wrapped).collect()
}

/// Beside some of the requests to `web`: a probe, a copy for a shadow service, and a WebSocket.
fn bystanders(line: Value, random: &mut impl RngExt) -> Vec<Value> {
    let shadow = json!({"upstream_host": "10.0.0.200:8080", "downstream_local_address": "10.0.0.200:8080",
        "authority": "cart.shop.svc.cluster.local-shadow", "path": "/items"});
    let kinds = [
        json!({"path": "/ready", "user_agent": "kube-probe/1.33", "duration": 0, "request_id": "-"}),
        shadow,
        json!({"path": "/live", "response_code": 101, "bytes_sent": 0, "duration": 900, "request_id": random.random::<u64>().to_string()}),
    ];
    let wanted =
        kinds.into_iter().filter(|_| line["path"] == "/basket" && random.random_bool(0.05));
    let beside = wanted.map(|patch| {
        let mut copy = line.clone();
        json_patch::merge(&mut copy, &patch);
        copy
    });
    beside.chain([line.clone()]).collect()
}

#[test]
fn every_form_of_some_traffic_gives_one_plan() {
    for seed in 0..6 {
        let mut random = rand_pcg::Pcg32::seed_from_u64(seed);
        let [near, middle] = [(); 2].map(|()| random.random_range(15..40));
        let weights = [near, middle, 100 - near - middle];
        let (mut shop, pods) = Shop::weighted(weights);
        shop.split(random.random_range(400..900), &pods, &weights, |call: Call| call);
        let expected = shop.plan().assert("Shift Cheaper", "").zones();
        if seed % 2 == 1 {
            shop.rewrite(|line| bystanders(line, &mut random));
        }
        let lines = shop.log.lines().map(|line| serde_json::from_str(line).unwrap()).collect_vec();
        for (at, (name, text, flags)) in forms(&lines).into_iter().enumerate() {
            shop.log = text;
            let command =
                ["plan"].into_iter().chain(flags.iter().map(String::as_str)).collect_vec();
            let plan = Plan(shop.json(&command));
            assert_eq!(plan.zones(), expected, "seed {seed}, form {at}, {name}: {plan:?}");
        }
    }
}
