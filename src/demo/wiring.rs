//! What the API server and istiod do between the controller and the simulated mesh.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::error::{ScenarioError, invalid};
use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::mesh::pod::Pod;
use crate::mesh::target::{Labels, Routing, Target};
use crate::sim::watch::PodState;
use crate::sim::{Mesh, Service, Split, Step, World};

/// The mesh's pods as the API server would list them. Each is labelled `app: <service>`, and has
/// its cores as its CPU limit.
pub fn pods(mesh: &Mesh) -> Vec<Pod> {
    let describe = mesh.pod_states().into_iter().map(|PodState { info: pod, .. }| Pod {
        labels: app(&pod.service),
        name: pod.name,
        namespace: mesh.world().namespace.clone(),
        service: pod.service,
        address: Some(pod.address),
        locality: Some(pod.locality),
        cores: Some(pod.cores),
        ready: pod.ready,
        ..Pod::default()
    });
    describe.collect()
}

/// The DestinationRules that hold `splits`, which are in percent. One is named after its service,
/// or `<service>-from-<caller>`.
pub fn targets(world: &World, splits: &[Split]) -> Vec<Target> {
    let kind = TargetKind::DestinationRule;
    let groups = splits.iter().into_group_map_by(|split| (&split.service, &split.caller));
    let rule = |((service, caller), splits): ((&String, &Option<String>), Vec<&Split>)| {
        let name = [Some(service), caller.as_ref()].into_iter().flatten().join("-from-");
        let rows = splits.iter().map(|split| row(&name, split));
        let callers = caller.as_deref().map(app).unwrap_or_default();
        let routing =
            Routing::Localities { host: world.host(service), callers, rows: rows.collect() };
        Target::new(kind, name, routing)
    };
    groups.into_iter().sorted_by_key(|&(key, _)| key).map(rule).collect()
}

/// `splits`, which are in percent, as rows of the `targets` that they belong to.
pub(super) fn rows(
    world: &World,
    targets: &[Target],
    splits: &[Split],
) -> Result<Vec<Row>, ScenarioError> {
    let rows = targets.iter().zip(rules(world, targets)?).flat_map(|(target, rule)| {
        let own = splits.iter().filter(move |split| {
            split.service == rule.service && split.caller.as_deref() == rule.caller
        });
        own.map(|split| row(&target.name, split))
    });
    Ok(rows.collect())
}

fn row(target: &str, split: &Split) -> Row {
    Row {
        kind: TargetKind::DestinationRule,
        target: target.into(),
        from: format!("{}/*", split.from),
        to: split.to.iter().map(|(to, &weight)| (format!("{to}/*"), weight)).collect(),
    }
}

/// Puts the controller's rows in their targets.
pub(super) fn write(targets: &mut [Target], weights: &[Row]) {
    for target in targets {
        let own = weights.iter().filter(|row| row.target == target.name).cloned().collect_vec();
        if let Routing::Localities { rows, .. } = &mut target.routing
            && !own.is_empty()
        {
            *rows = own;
        }
    }
}

/// The weights that sidecars get from `targets`.
pub(super) fn splits(mesh: &Mesh, targets: &[Target]) -> Result<Vec<Split>, ScenarioError> {
    let mut splits = Vec::new();
    for rule in rules(mesh.world(), targets)? {
        let pods = ready_pods(mesh, rule.service);
        for from in &mesh.world().localities {
            match rule.rows.iter().find(|row| covers(&row.from, from)) {
                Some(row) => splits.push(rule.split(from, spread(row, &pods))),
                // A rule that selects a caller hides the general one, even where it has no row.
                None if rule.caller.is_some() => splits.push(rule.split(from, pods.clone())),
                None => {}
            }
        }
    }
    Ok(splits)
}

/// Every split that `targets` could set and some pod would follow, with the callee's ready pods
/// as its weights.
pub(super) fn by_pod_count(mesh: &Mesh, targets: &[Target]) -> Result<Vec<Split>, ScenarioError> {
    let world = mesh.world();
    let rules = rules(world, targets)?;
    let mut splits = Vec::new();
    for rule in &rules {
        let has_own_rule = |caller: &str| {
            rules.iter().any(|other| other.service == rule.service && other.caller == Some(caller))
        };
        let callers = world.services.iter().filter(|caller| {
            calls(caller, rule.service)
                && rule.caller.map_or(!has_own_rule(&caller.name), |name| name == caller.name)
        });
        let places = callers.flat_map(|caller| ready_pods(mesh, &caller.name).into_keys());
        let to = ready_pods(mesh, rule.service);
        splits.extend(places.unique().map(|from| rule.split(&from, to.clone())));
    }
    Ok(splits)
}

/// Whether a pattern such as `eu/*`, `eu/a` or `eu/a/*` takes in `locality`.
pub(super) fn covers(pattern: &str, locality: &str) -> bool {
    let mut parts = locality.split('/');
    pattern.split('/').take_while(|&part| part != "*").all(|part| parts.next() == Some(part))
}

/// `backend`, from either `backend` or `backend.<namespace>`.
pub(super) fn unqualified<'a>(service: &'a str, namespace: &str) -> &'a str {
    service.strip_suffix(namespace).and_then(|rest| rest.strip_suffix('.')).unwrap_or(service)
}

struct Rule<'a> {
    service: &'a str,
    caller: Option<&'a str>,
    rows: &'a [Row],
}

impl Rule<'_> {
    fn split(&self, from: &str, to: BTreeMap<String, u32>) -> Split {
        let caller = self.caller.map(String::from);
        Split { service: self.service.into(), caller, from: from.into(), to }
    }
}

fn rules<'a>(world: &'a World, targets: &'a [Target]) -> Result<Vec<Rule<'a>>, ScenarioError> {
    let names = || world.services.iter().map(|service| service.name.as_str());
    let rule = |target: &'a Target| {
        let refuse = |problem| invalid(format!("target `{}`: {problem}", target.name));
        let Routing::Localities { host, callers, rows } = &target.routing else {
            return Err(refuse("the simulated mesh follows DestinationRules only"));
        };
        let service = names().find(|name| world.host(name) == *host);
        let service = service.ok_or_else(|| refuse("its host is no service of the world"))?;
        let caller = names().find(|name| app(name) == *callers);
        if caller.is_none() && !callers.is_empty() {
            return Err(refuse("its workloadSelector must be `app: <a service of the world>`"));
        }
        Ok(Rule { service, caller, rows })
    };
    targets.iter().map(rule).collect()
}

/// As in istiod, a key that takes in several localities is shared by their pods, rounded up.
fn spread(row: &Row, pods: &BTreeMap<String, u32>) -> BTreeMap<String, u32> {
    let mut weights = BTreeMap::new();
    for (key, weight) in &row.to {
        let matched = pods.iter().filter(|(locality, _)| covers(key, locality));
        let total: u32 = matched.clone().map(|(_, count)| count).sum();
        weights.extend(matched.map(|(to, count)| (to.clone(), (weight * count).div_ceil(total))));
    }
    weights
}

fn ready_pods(mesh: &Mesh, service: &str) -> BTreeMap<String, u32> {
    mesh.ready_pods(service).map(|(locality, count)| (locality.into(), count as u32)).collect()
}

fn calls(caller: &Service, callee: &str) -> bool {
    caller.endpoints.iter().flat_map(|endpoint| &endpoint.steps).any(|step| match step {
        Step::Work(_) => false,
        Step::Call(call) => call.service == callee,
        Step::Parallel(calls) => calls.iter().any(|call| call.service == callee),
    })
}

fn app(service: &str) -> Labels {
    Labels::from([("app".into(), service.into())])
}
