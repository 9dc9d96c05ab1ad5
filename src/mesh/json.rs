//! Reading and editing untyped Kubernetes objects.

use serde_json::Value;

use super::target::Labels;

/// Whether `json` is an object of this group and kind, in any version.
pub fn is(json: &Value, group: &str, kind: &str) -> bool {
    let api_version = json["apiVersion"].as_str().unwrap_or_default();
    json["kind"] == kind && api_version.rsplit_once('/').unwrap_or_default().0 == group
}

/// Istio completes a host only if it has no dot.
pub fn qualified(host: &str, namespace: &str) -> String {
    if host.contains(['.', '*']) {
        host.to_owned()
    } else {
        format!("{host}.{namespace}.svc.cluster.local")
    }
}

/// The items of a list; none of anything else.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// The entries of a map of strings; none of anything else.
pub fn labels(map: &Value) -> Labels {
    let entries = map.as_object().into_iter().flatten();
    entries.filter_map(|(key, value)| Some((key.clone(), value.as_str()?.to_owned()))).collect()
}

/// The strings of a list.
pub fn texts(list: &Value) -> Vec<String> {
    items(list).iter().filter_map(Value::as_str).map(str::to_owned).collect()
}

/// A port's number.
pub fn port(number: &Value) -> Option<u16> {
    number.as_u64()?.try_into().ok()
}

/// Removes a field, keeping the others in order.
pub fn remove(object: &mut Value, field: &str) {
    if let Some(object) = object.as_object_mut() {
        object.shift_remove(field);
    }
}
