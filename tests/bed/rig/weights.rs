//! The weights in a mesh object, read here without the operator's own code.

use serde_json::{Value, json};

use super::cluster::{items, text};
use super::mesh::SITES;

/// The weight of each site for the frontend's calls, if the object has any.
pub fn of(object: &Value) -> Option<[u64; 3]> {
    let spec = &object["spec"];
    let listed = |list: &Value| items(list).iter().map(|to| to["weight"].as_u64()).collect();
    let weights: Vec<_> = match text(&object["kind"]) {
        "VirtualService" => listed(&items(&spec["http"]).last()?["route"]),
        "HTTPRoute" => listed(&spec["rules"][0]["backendRefs"]),
        _ => {
            let rows = &spec["trafficPolicy"]["loadBalancer"]["localityLbSetting"]["distribute"];
            let row = items(rows).iter().find(|row| row["from"] == "edge/a/*")?;
            return Some(by_site(&row["to"]));
        }
    };
    Some(std::array::from_fn(|i| weights[i].unwrap_or(0)))
}

/// The weights for all callers, in a form that can only be compared.
pub fn all(object: &Value) -> (Option<[u64; 3]>, &Value) {
    (
        of(object),
        &object["spec"]["trafficPolicy"]["loadBalancer"]["localityLbSetting"]["distribute"],
    )
}

/// The weights of a map whose keys name the sites, as in a DestinationRule or a policy's status.
pub fn by_site(to: &Value) -> [u64; 3] {
    let entries = || to.as_object().into_iter().flatten();
    SITES
        .map(|site| entries().find(|(key, _)| key.contains(site)))
        .map(|entry| entry.and_then(|(_, weight)| weight.as_u64()).unwrap_or(0))
}

/// A merge patch that gives a DestinationRule these weights.
pub fn distribute([edge, metro, cloud]: [u64; 3]) -> Value {
    let to = json!({"edge/a/*": edge, "metro/a/*": metro, "cloud/a/*": cloud});
    let setting = json!({"distribute": [{"from": "edge/a/*", "to": to}]});
    json!({"spec": {"trafficPolicy": {"loadBalancer": {"localityLbSetting": setting}}}})
}

/// The 2-norm of the change in shares.
pub fn distance(from: [u64; 3], to: [u64; 3]) -> f64 {
    let share =
        |weights: [u64; 3], i: usize| weights[i] as f64 / weights.iter().sum::<u64>() as f64;
    (0..3).map(|i| (share(to, i) - share(from, i)).powi(2)).sum::<f64>().sqrt()
}

/// All of an object that is its owner's: everything but the weights and the server's bookkeeping.
pub fn all_else(object: &Value) -> Value {
    let mut rest = object.clone();
    for key in ["generation", "resourceVersion", "managedFields"] {
        rest["metadata"].as_object_mut().unwrap().remove(key);
    }
    strip_weights(&mut rest);
    rest
}

/// Also removes the objects that held nothing else.
fn strip_weights(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(strip_weights),
        Value::Object(fields) => fields.retain(|key, field| {
            let was_empty = *field == json!({});
            strip_weights(field);
            key != "distribute" && key != "weight" && (was_empty || *field != json!({}))
        }),
        _ => {}
    }
}
