//! What Istio packs into the names of clusters, proxies and hosts.

/// An Envoy cluster, by what its name says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cluster<'a> {
    /// Towards the proxy's own application. Istio up to 1.8 also names the host.
    Inbound { host: &'a str },
    /// Towards another service. The host is empty if Istio does not know it.
    Outbound { subset: &'a str, host: &'a str },
    /// From a waypoint towards the service that it guards.
    Waypoint { subset: &'a str, host: &'a str },
    /// Not one of Istio's.
    Other(&'a str),
}

impl<'a> Cluster<'a> {
    /// Reads `direction|port|subset|host`, with or without the `;` that ends a statistics name.
    pub fn parse(name: &'a str) -> Self {
        let name = &name[..memchr::memchr(b';', name.as_bytes()).unwrap_or(name.len())];
        let mut parts = parts(name, b'|');
        let (direction, subset, host) = (parts.next(), parts.nth(1), parts.next());
        let (subset, host) = (subset.unwrap_or_default(), host.unwrap_or_default());
        match direction.unwrap_or_default() {
            "inbound" => Self::Inbound { host },
            "outbound" | "PassthroughCluster" | "BlackHoleCluster" => {
                Self::Outbound { subset, host }
            }
            "inbound-vip" => {
                // The protocol comes first: `http/v2`.
                Self::Waypoint { subset: subset.split_once('/').unwrap_or_default().1, host }
            }
            other if other.starts_with("InboundPassthroughCluster") => Self::Inbound { host },
            _ => Self::Other(name),
        }
    }
}

/// Like [`str::split`] at an ASCII sign, and quicker for parts of a few bytes.
fn parts(text: &str, sign: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = text.bytes().position(|byte| byte == sign);
        rest = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
    })
}

/// The Service's port in the name of a cluster that leads to one.
pub fn port_of(cluster: &str) -> Option<u16> {
    let rest =
        cluster.strip_prefix("outbound|").or_else(|| cluster.strip_prefix("inbound-vip|"))?;
    parts(rest, b'|').next()?.parse().ok()
}

/// A proxy's `node_id`: `sidecar~<address>~<pod>.<namespace>~<domain>`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Node<'a> {
    pub address: &'a str,
    pub pod: &'a str,
    pub namespace: &'a str,
}

impl<'a> Node<'a> {
    /// `None` for the node id of an Envoy that Istio did not configure.
    pub fn parse(id: &'a str) -> Option<Self> {
        let mut parts = parts(id, b'~').skip(1);
        let address = parts.next()?;
        let (pod, namespace) = parts.next()?.rsplit_once('.')?;
        Some(Self { address, pod, namespace })
    }
}

/// The Kubernetes Service behind a host such as `cart.shop.svc.cluster.local`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ServiceName<'a> {
    /// `cart`.
    pub name: &'a str,
    /// `shop`.
    pub namespace: &'a str,
}

impl<'a> ServiceName<'a> {
    /// `None` unless the host has the `svc` label, without which `a.b` could be any domain.
    pub fn of_host(host: &'a str) -> Option<Self> {
        let mut labels = host.split('.');
        let (name, namespace) = (labels.next()?, labels.next()?);
        (labels.next()? == "svc").then_some(Self { name, namespace })
    }
}

/// The TLS server name that Istio's proxies send one another: `outbound_.80_.subset_.host`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ServerName<'a> {
    pub subset: &'a str,
    pub host: &'a str,
}

impl<'a> ServerName<'a> {
    pub fn parse(name: &'a str) -> Option<Self> {
        let mut parts = name.strip_prefix("outbound_.")?.splitn(3, '_').skip(1);
        let mut next = || parts.next()?.strip_prefix('.');
        Some(Self { subset: next()?, host: next()? })
    }
}

/// `cart.shop` for the cluster that Envoy Gateway makes of a rule, `httproute/shop/cart/rule/0`.
/// Later rules of the route get their number, and any other cluster keeps its name.
pub fn name_of_route(cluster: &str) -> String {
    match cluster.split('/').collect::<Vec<_>>()[..] {
        [_, namespace, route, "rule", "0", ..] => format!("{route}.{namespace}"),
        [_, namespace, route, "rule", rule, ..] => format!("{route}-{rule}.{namespace}"),
        _ => cluster.to_owned(),
    }
}

/// The workload that made a pod: `cart` for `cart-5d8f7c9b6-x2x9z`, `cart-v2-…` or `cart-0`.
pub fn workload_of(pod: &str) -> &str {
    fn without(name: &str, is_suffix: impl Fn(&str) -> bool) -> &str {
        name.rsplit_once('-').filter(|(_, suffix)| is_suffix(suffix)).map_or(name, |(stem, _)| stem)
    }
    // Kubernetes draws generated suffixes from an alphabet without vowels.
    let generated = |suffix: &str| suffix.len() >= 5 && !suffix.contains(['a', 'e', 'i', 'o', 'u']);
    let numbered = |suffix: &str| suffix.trim_start_matches('v').parse::<u32>().is_ok();
    without(without(without(pod, generated), generated), numbered)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cluster_names_give_direction_subset_and_host() {
        let outbound = Cluster::Outbound { subset: "v2", host: "cart.shop.svc" };
        assert_eq!(Cluster::parse("outbound|80|v2|cart.shop.svc;"), outbound);
        assert_eq!(Cluster::parse("inbound|80||"), Cluster::Inbound { host: "" });
        assert_eq!(Cluster::parse("InboundPassthroughClusterIpv4"), Cluster::Inbound { host: "" });
        for (name, subset) in
            [("inbound-vip|80|http|cart", ""), ("inbound-vip|80|http/v2|cart", "v2")]
        {
            assert_eq!(Cluster::parse(name), Cluster::Waypoint { subset, host: "cart" });
        }
        assert_eq!(Cluster::parse("cart"), Cluster::Other("cart"));
    }

    #[test]
    fn a_pod_name_may_hold_dots() {
        let node = Node::parse("sidecar~10.0.0.1~cart-1.2.shop~shop.svc.cluster.local");
        assert_eq!(node, Some(Node { address: "10.0.0.1", pod: "cart-1.2", namespace: "shop" }));
    }

    #[test]
    fn generated_suffixes_are_not_part_of_a_workloads_name() {
        for pod in ["my-cart-5d8f7c9b6-x2x9z", "my-cart-v2-5d8f7c9b6-x2x9z", "my-cart-0", "my-cart"]
        {
            assert_eq!(workload_of(pod), "my-cart");
        }
    }
}
