//! Where a cluster has Nodes, and which pods are behind each host.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::pod::Pod;
use super::service::{Service, named_by};
use super::target::Labels;

/// The Nodes' localities and the Services, as far as rights or manifests show them. It may span
/// any number of namespaces.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Registry {
    /// The localities of the Nodes, subzones included. A pod may be scheduled to any of them.
    pub localities: BTreeSet<String>,
    /// The labels of each Namespace.
    pub namespaces: BTreeMap<String, Labels>,
    /// By namespace, then by name.
    services: BTreeMap<String, BTreeMap<String, Arc<Service>>>,
}

/// The registry of a cluster of which only pods are known.
pub static UNKNOWN: Registry = Registry {
    localities: BTreeSet::new(),
    namespaces: BTreeMap::new(),
    services: BTreeMap::new(),
};

impl Registry {
    pub fn new(
        localities: impl IntoIterator<Item = String>,
        services: impl IntoIterator<Item = Arc<Service>>,
    ) -> Self {
        let mut registry = Self { localities: localities.into_iter().collect(), ..Self::default() };
        for service in services {
            let namespace = registry.services.entry(service.namespace.clone()).or_default();
            namespace.insert(service.name.clone(), service);
        }
        registry
    }

    /// The same, with a Service presumed for each of `hosts` in a namespace that shows none.
    #[must_use]
    pub fn presuming(mut self, hosts: Vec<String>) -> Self {
        let listed: BTreeSet<String> = self.services.keys().cloned().collect();
        let hosts = hosts.iter().filter(|host| host.contains(".svc") && !host.contains('*'));
        for (name, namespace) in
            hosts.filter_map(|host| named_by(host)).filter(|it| !listed.contains(it.1))
        {
            let service = Service {
                name: name.into(),
                namespace: namespace.into(),
                is_presumed: true,
                ..Service::default()
            };
            self.services
                .entry(namespace.into())
                .or_default()
                .insert(name.into(), Arc::new(service));
        }
        self
    }

    /// Every Service, presumed ones too.
    pub fn services(&self) -> impl Iterator<Item = &Service> {
        self.services.values().flat_map(BTreeMap::values).map(Arc::as_ref)
    }

    /// The labels of a namespace. Kubernetes gives each one its name as a label.
    pub fn labels_of(&self, namespace: &str) -> Labels {
        let mut labels = self.namespaces.get(namespace).cloned().unwrap_or_default();
        labels.insert("kubernetes.io/metadata.name".into(), namespace.into());
        labels
    }

    /// The Service of a fully qualified host, if it was read.
    pub fn service(&self, host: &str) -> Option<&Service> {
        let (name, namespace) = named_by(host)?;
        Some(self.services.get(namespace)?.get(name)?.as_ref()).filter(|it| !it.is_presumed)
    }

    /// Whether the Service of `host` has `pod` behind it. `None` if there is none that says.
    pub fn selects(&self, host: &str, pod: &Pod) -> Option<bool> {
        self.service(host)?.selects(pod)
    }

    /// Those of `pods`, ready or not, that are behind `host` and have the labels of `subset`.
    /// Without a Service, they are those whose own name for their service is the host's. `None` if
    /// nothing shows that `pods` would include the host's.
    pub fn pods_behind<'p>(
        &self,
        host: &str,
        subset: &Labels,
        pods: &'p [Pod],
    ) -> Option<Vec<&'p Pod>> {
        let (name, namespace) = named_by(host)?;
        let service = self.service(host);
        let is_behind = |pod: &&Pod| {
            let by_name = || pod.service == name && pod.namespace == namespace;
            service.and_then(|service| service.selects(pod)).unwrap_or_else(by_name)
        };
        let mut behind: Vec<&Pod> = pods.iter().filter(is_behind).collect();
        let would_show = service.is_some_and(|service| !service.selector.is_empty())
            && pods.iter().any(|pod| pod.namespace == namespace);
        let is_known = would_show || !behind.is_empty();
        behind.retain(|pod| pod.has(subset));
        is_known.then_some(behind)
    }
}
