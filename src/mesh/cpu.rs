//! The CPU that a pod has for its requests.

use serde_json::Value;

use super::json::items;

/// The container of Istio's sidecar.
pub(crate) const PROXY: &str = "istio-proxy";
/// Ports with these words in their names serve no user.
const BYSTANDERS: [&str; 5] = ["metric", "prom", "health", "admin", "exporter"];

/// The limit of the container that serves a Pod object's requests, and no more than the pod's own.
/// Where several may, it is their sum, and one without a limit leaves them without one.
pub(super) fn limit(pod: &Value) -> Option<f64> {
    let limit = |holder: &Value| cores(&holder["resources"]["limits"]["cpu"]);
    let containers = serving(pod).into_iter().map(limit).sum();
    [containers, limit(&pod["spec"])]
        .into_iter()
        .flatten()
        .filter(|&cores| cores > 0.0)
        .reduce(f64::min)
}

/// A Kubernetes quantity of CPU, in cores.
pub(crate) fn cores(quantity: &Value) -> Option<f64> {
    let parsed = |text: &str| {
        let scaled = |(suffix, parts)| Some((text.strip_suffix(suffix)?, parts));
        let unit = [('m', 1e3), ('u', 1e6), ('n', 1e9)].into_iter().find_map(scaled);
        let (number, parts) = unit.unwrap_or((text, 1.0));
        Some(number.parse::<f64>().ok()? / parts)
    };
    let cores = quantity.as_str().map_or(quantity.as_f64(), parsed);
    cores.filter(|cores| cores.is_finite() && *cores >= 0.0)
}

/// The containers that may serve requests. Each sign narrows them, unless none shows it.
fn serving(pod: &Value) -> Vec<&Value> {
    let has_port = |container: &Value, is_wanted: fn(&str) -> bool| {
        let mut names =
            items(&container["ports"]).iter().map(|port| port["name"].as_str().unwrap_or(""));
        names.any(|name| is_wanted(name) && !BYSTANDERS.iter().any(|word| name.contains(word)))
    };
    let metadata = &pod["metadata"];
    let names = [
        &metadata["annotations"]["kubectl.kubernetes.io/default-container"],
        &metadata["labels"]["app.kubernetes.io/name"],
        &metadata["labels"]["app"],
    ];
    let signs: [&dyn Fn(&Value) -> bool; 3] = [
        &|container| has_port(container, |_| true),
        &|container| {
            has_port(container, |name| name.starts_with("http") || name.starts_with("grpc"))
        },
        &|container| container["name"].is_string() && names.contains(&&container["name"]),
    ];
    let containers = items(&pod["spec"]["containers"]).iter().filter(|each| each["name"] != PROXY);
    signs.into_iter().fold(containers.collect(), |containers: Vec<&Value>, sign| {
        let showing: Vec<&Value> = containers.iter().copied().filter(|each| sign(each)).collect();
        if showing.is_empty() { containers } else { showing }
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn container(name: &str, cpu: &str, port: Option<&str>) -> Value {
        let ports = Vec::from_iter(port.map(|name| json!({"name": name, "containerPort": 80})));
        json!({"name": name, "resources": {"limits": {"cpu": cpu}}, "ports": ports})
    }

    fn limit_of(containers: &[Value]) -> Option<f64> {
        limit(&json!({"metadata": {"labels": {"app": "cart"}}, "spec": {"containers": containers}}))
    }

    #[test]
    fn helpers_add_nothing_to_the_container_that_serves() {
        let app = container("app", "1", Some("http"));
        for port in [None, Some("http-metrics"), Some("postgres")] {
            assert_eq!(limit_of(&[container("helper", "500m", port), app.clone()]), Some(1.0));
        }
        assert_eq!(limit_of(&[app, json!({"name": "unlimited"})]), Some(1.0));
        let unnamed_ports = [container("helper", "2", None), container("cart", "250m", None)];
        assert_eq!(limit_of(&unnamed_ports), Some(0.25));
    }

    #[test]
    fn the_pods_own_limit_caps_its_containers() {
        let pod = |cpu: &str| {
            let containers = [container("app", cpu, None)];
            limit(&json!({"spec": {"resources": {"limits": {"cpu": 2}}, "containers": containers}}))
        };
        assert_eq!([pod("4"), pod("1")], [Some(2.0), Some(1.0)]);
    }

    #[test]
    fn quantities_are_read_down_to_nanocores() {
        let read = ["2", "250m", "500u", "125000000n", "-1", "NaN", "much"]
            .map(|text| cores(&json!(text)));
        assert_eq!(read, [Some(2.0), Some(0.25), Some(5e-4), Some(0.125), None, None, None]);
    }
}
