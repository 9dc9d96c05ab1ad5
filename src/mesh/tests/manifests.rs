use super::*;

const CLEAN: &str = "
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: sites}
spec: {compute: [{locality: '*', perCoreHour: 1}]}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: shop}
spec:
  costModel: sites
  targets: [{kind: DestinationRule, name: backend}]
  objectives: [{name: p95, service: frontend, percentile: 95, latency: 600ms}]
---
apiVersion: networking.istio.io/v1alpha3
kind: DestinationRule
metadata: {name: backend, namespace: demo}
spec: {host: backend}
";

fn error(from: &str, to: &str) -> String {
    assert!(CLEAN.contains(from));
    Bundle::parse("shop.yaml", &CLEAN.replacen(from, to, 1)).unwrap_err().to_string()
}

#[test]
fn a_list_saved_from_a_cluster_reads_like_the_clean_files() {
    let clean = Bundle::parse("clean", CLEAN).unwrap();
    let added = value(
        "{status: {anything: 1}, metadata: {uid: u, resourceVersion: '7', managedFields: [{}],
          annotations: {kubectl.kubernetes.io/last-applied-configuration: '{}'}}}",
    );
    let mut items = yaml::documents(CLEAN).unwrap();
    items.iter_mut().for_each(|item| json_patch::merge(item, &added));
    items.push(value("{apiVersion: other.io/v1, kind: CostModel, metadata: {name: unrelated}}"));
    let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
    let saved = Bundle::parse("saved", &list.to_string()).unwrap();
    assert_eq!(saved.namespace, "demo");
    assert_eq!(
        (&saved.policy, &saved.prices, &saved.targets),
        (&clean.policy, &clean.prices, &clean.targets)
    );
    assert_eq!(saved.with_rows(&[]), clean.with_rows(&[]));
}

#[test]
fn each_mistake_names_the_file_the_field_and_the_fix() {
    let policy = "shop.yaml: BalancingPolicy shop:";
    for (from, to, expected) in [
        (
            "percentile",
            "percentil",
            "spec.objectives[0]: unknown field `percentil`; did you mean `percentile`?",
        ),
        (
            "percentile: 95",
            "percentile: 950",
            "spec.objectives[0].percentile: must be above 0 and below 100, as in 95 or 99.9",
        ),
        (
            "costModel: sites",
            "costModel: site",
            "spec.costModel: found no CostModel `site`; did you mean `sites`?",
        ),
        (
            "name: backend}]",
            "name: cart}]",
            "spec.targets[0]: found no DestinationRule `cart`; add it with -f",
        ),
        (
            "  costModel",
            "costModel: sites\nx:\n  costModel",
            "unknown field `costModel`; indent it under `spec`",
        ),
    ] {
        assert_eq!(error(from, to), format!("{policy} {expected}"));
    }
    assert!(error("kind: CostModel", "kind: Costmodel").ends_with("did you mean `CostModel`?"));
    assert!(error("v1alpha1", "v1").ends_with("apiVersion: must be fluidlb.dev/v1alpha1"));
    assert!(
        error("{name: shop}", "{name: shop, namespace: x}").contains("is in the namespace demo")
    );
}

#[test]
fn one_of_several_policies_must_be_chosen() {
    let mut manifests = Manifests::default();
    manifests.add("a", CLEAN).unwrap();
    manifests.add("b", &CLEAN.replace("name: shop", "name: other")).unwrap();
    let error = manifests.select(None, None).unwrap_err().to_string();
    assert_eq!(error, "several policies in a, b: other, shop; choose one with --policy");
    assert_eq!(manifests.select(Some("other"), None).unwrap().name, "other");
}

#[test]
fn a_later_file_replaces_an_object_and_adds_pods() {
    let mut manifests = Manifests::default();
    manifests.add("a", CLEAN).unwrap();
    manifests.add("b", &CLEAN.replace("perCoreHour: 1", "perCoreHour: 2")).unwrap();
    let pods = "[{apiVersion: v1, kind: Pod, metadata: {name: p}, spec: {nodeName: n}},
        {apiVersion: v1, kind: Pod, metadata: {name: q, namespace: elsewhere}},
        {apiVersion: v1, kind: Node, metadata: {name: n, labels: {topology.kubernetes.io/region: eu}}}]";
    manifests.add("c", pods).unwrap();
    let bundle = manifests.select(None, None).unwrap();
    assert_eq!(bundle.prices.compute[0].per_core_hour, 2.0);
    let pods: Vec<_> = bundle.pods.iter().map(|p| (&p.name[..], p.locality.as_deref())).collect();
    assert_eq!(pods, [("p", Some("eu")), ("q", None)]);
}

#[test]
fn a_refused_target_is_printed_with_the_weights_it_has() {
    let hashed = "spec: {host: backend, trafficPolicy: {loadBalancer: {consistentHash: {}}}}";
    let bundle = Bundle::parse("f", &CLEAN.replace("spec: {host: backend}", hashed)).unwrap();
    assert_eq!(bundle.refusals[0].reason, RefusalReason::ConsistentHashing);
    let rows = [row(&rule("{}"), "*", &[("eu/*", 100)])];
    assert_eq!(bundle.with_rows(&rows), bundle.with_rows(&[]));
}

#[test]
fn a_refused_target_is_not_planned_for_beside_one_that_can_be_written() {
    let second = "---\napiVersion: networking.istio.io/v1\nkind: DestinationRule\nmetadata: {name: all}\nspec: {host: '*'}";
    let text =
        CLEAN.replace("targets: [", "targets: [{kind: DestinationRule, name: all}, ") + second;
    let bundle = Bundle::parse("f", &text).unwrap();
    assert_eq!(bundle.targets.iter().map(|it| &it.name).collect::<Vec<_>>(), ["backend"]);
    assert_eq!(bundle.with_rows(&[]).unwrap().len(), 2);
}
