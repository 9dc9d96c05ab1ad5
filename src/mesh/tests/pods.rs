use super::*;

fn pod(text: &str) -> Pod {
    PodObject::new(&value(text)).placed(Some("eu/a"))
}

#[test]
fn a_pods_own_locality_label_wins_over_its_node() {
    let locality = |labels: &str| pod(&format!("{{metadata: {{labels: {{{labels}}}}}}}")).locality;
    assert_eq!(locality("").unwrap(), "eu/a");
    assert_eq!(locality("istio-locality: us.b.rack1").unwrap(), "us/b/rack1");
    assert_eq!(locality("istio-locality: us.b, topology.istio.io/locality: us.c").unwrap(), "us/c");
}

#[test]
fn a_pod_gains_the_zone_label_that_source_labels_can_select() {
    assert_eq!(pod("{}").labels["topology.kubernetes.io/zone"], "a");
}

#[test]
fn a_node_is_placed_by_new_or_old_labels_and_needs_a_region() {
    let node = |labels: &str| topology(&value(&format!("{{metadata: {{labels: {{{labels}}}}}}}")));
    let mixed = "failure-domain.beta.kubernetes.io/region: eu, topology.kubernetes.io/zone: a, topology.istio.io/subzone: r1";
    assert_eq!(node(mixed).unwrap(), "eu/a/r1");
    assert_eq!(node("topology.kubernetes.io/zone: a"), None);
}

#[test]
fn cores_are_the_limits_of_every_container_but_the_proxy() {
    let limited = "{resources: {limits: {cpu: 1500m}}}, {resources: {limits: {cpu: 1}}},
        {name: istio-proxy, resources: {limits: {cpu: '2'}}}";
    assert_eq!(pod(&format!("{{spec: {{containers: [{limited}]}}}}")).cores, Some(2.5));
    assert_eq!(pod(&format!("{{spec: {{containers: [{limited}, {{name: free}}]}}}}")).cores, None);
}

#[test]
fn an_unlabelled_pod_is_named_after_its_deployment() {
    let text = "{metadata: {name: cart-5d9-x, labels: {pod-template-hash: 5d9}, ownerReferences: [{name: cart-5d9}]}}";
    assert_eq!(pod(text).service, "cart");
}

#[test]
fn a_pending_or_terminating_pod_is_not_ready() {
    let ready = "status: {conditions: [{type: Ready, status: 'True'}]}";
    assert!(pod(&format!("{{{ready}}}")).ready);
    assert!(!pod(&format!("{{metadata: {{deletionTimestamp: now}}, {ready}}}")).ready);
    assert!(!pod("{status: {phase: Pending}}").ready);
}
