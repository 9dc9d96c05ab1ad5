use super::*;
use RefusalReason::*;

fn reason(object: &Object, others: &[&Object]) -> Option<RefusalReason> {
    let others = [others, &[object]].concat();
    let target = object.target("shop", &others).unwrap();
    object.why_refused(&target, "shop", &others, &[]).map(|refusal| refusal.reason)
}

fn created(object: Object, name: &str, month: u8) -> Object {
    edited(
        object,
        &format!("{{metadata: {{name: {name}, creationTimestamp: '2026-0{month}-01T00:00:00Z'}}}}"),
    )
}

#[test]
fn a_balancer_that_weights_would_harm_or_not_reach_is_refused() {
    for (balancer, expected) in [
        ("{simple: LEAST_REQUEST, localityLbSetting: {enabled: true}}", None),
        ("{localityLbSetting: {failover: [{from: a, to: b}]}}", Some(FailoverConfigured)),
        ("{localityLbSetting: {failoverPriority: [zone]}}", Some(FailoverConfigured)),
        ("{zoneAwareLbSetting: {}}", Some(ZoneAwareBalancing)),
        ("{consistentHash: {useSourceIp: true}}", Some(ConsistentHashing)),
        ("{simple: PASSTHROUGH}", Some(WeightsIgnored)),
        ("{localityLbSetting: {enabled: false}}", Some(WeightsIgnored)),
    ] {
        let rule = rule(&format!("{{host: backend, trafficPolicy: {{loadBalancer: {balancer}}}}}"));
        assert_eq!(reason(&rule, &[]), expected, "{balancer}");
    }
    assert_eq!(reason(&rule("{host: '*.shop.svc.cluster.local'}"), &[]), Some(WildcardHost));
}

#[test]
fn port_and_subset_policies_hide_the_weights() {
    for (fields, expected) in [
        ("trafficPolicy: {portLevelSettings: [{tls: {mode: SIMPLE}}]}", Some(HiddenByPortPolicy)),
        (
            "subsets: [{name: a, trafficPolicy: {loadBalancer: {simple: RANDOM}}}]",
            Some(HiddenBySubsetPolicy),
        ),
        (
            "subsets: [{name: a, trafficPolicy: {portLevelSettings: [{}]}}]",
            Some(HiddenBySubsetPolicy),
        ),
        ("subsets: [{name: a, trafficPolicy: {tls: {mode: SIMPLE}}}]", None),
    ] {
        assert_eq!(
            reason(&rule(&format!("{{host: backend, {fields}}}")), &[]),
            expected,
            "{fields}"
        );
    }
}

#[test]
fn only_the_rule_whose_policy_is_in_force_is_written() {
    let with_policy = rule("{host: backend.shop.svc.cluster.local, trafficPolicy: {tls: {}}}");
    let bare = rule("{host: backend}");
    let (older, newer) =
        (created(with_policy.clone(), "z", 1), created(with_policy.clone(), "a", 3));
    assert_eq!(reason(&with_policy, &[&older]), Some(HiddenByOlderRule));
    assert_eq!(reason(&with_policy, &[&newer]), None);
    assert_eq!(reason(&with_policy, &[&created(bare.clone(), "z", 1)]), None);
    // Giving the older rule a policy would silently drop the newer one's TLS settings.
    assert_eq!(reason(&bare, &[&newer]), Some(HiddenByOlderRule));
    let for_some = edited(older, "{spec: {workloadSelector: {matchLabels: {app: web}}}}");
    assert_eq!(reason(&with_policy, &[&for_some]), None);
}

#[test]
fn an_older_virtual_service_wins_in_sidecars_only() {
    let own = virtual_service(TWO_SUBSETS);
    let older = created(own.clone(), "z", 1);
    assert_eq!(reason(&own, &[&older]), Some(HiddenByOlderRule));
    assert_eq!(reason(&own, &[&edited(older, "{spec: {gateways: [ingress]}}")]), None);
}

#[test]
fn objects_of_progressive_delivery_tools_are_refused() {
    for (metadata, expected) in [
        (
            "ownerReferences: [{apiVersion: flagger.app/v1beta1, kind: Canary}]",
            Some(ManagedByFlagger),
        ),
        ("managedFields: [{manager: flagger}]", Some(ManagedByFlagger)),
        (
            "annotations: {argo-rollouts.argoproj.io/managed-by-rollouts: x}",
            Some(ManagedByRollouts),
        ),
        ("labels: {rollouts.argoproj.io/gatewayapi-canary: in-progress}", Some(ManagedByRollouts)),
        ("managedFields: [{manager: rollouts-controller}]", Some(ManagedByRollouts)),
        ("annotations: {argocd.argoproj.io/tracking-id: x}", None),
    ] {
        let object = edited(virtual_service(TWO_SUBSETS), &format!("{{metadata: {{{metadata}}}}}"));
        assert_eq!(reason(&object, &[]), expected, "{metadata}");
    }
}

#[test]
fn a_route_that_a_rollout_names_is_refused_before_its_first_canary() {
    let rollout = "{spec: {strategy: {canary: {trafficRouting: {istio: {virtualServices: [{name: backend}]}}}}}}";
    let object = virtual_service(TWO_SUBSETS);
    let target = object.target("shop", &[]).unwrap();
    let refusal = object.why_refused(&target, "shop", &[], &rollout_targets(&value(rollout)));
    assert_eq!(refusal.unwrap().reason, ManagedByRollouts);
}

#[test]
fn routes_need_two_destinations_that_resolve() {
    assert_eq!(
        reason(&http_route("{rules: [{backendRefs: [{name: a}]}]}"), &[]),
        Some(NothingToSplit)
    );
    let one_subset = rule("{host: backend, subsets: [{name: edge}]}");
    assert_eq!(reason(&virtual_service(TWO_SUBSETS), &[&one_subset]), Some(UnresolvedDestination));
    let unresolved = edited(
        http_route("{rules: [{backendRefs: [{name: a}, {name: b}]}]}"),
        "{status: {parents: [{conditions: [{type: ResolvedRefs, status: 'False'}]}]}}",
    );
    assert_eq!(reason(&unresolved, &[]), Some(UnresolvedDestination));
}
