use super::*;

/// The original of `old`, as it comes back from the policy's status.
fn saved(old: &Object, new: &Object, earlier: Option<Original>) -> Original {
    serde_json::from_str(&json!(Original::of(old, new, earlier).unwrap()).to_string()).unwrap()
}

fn split(route: &Object, name: &str, edge: u32) -> Object {
    route.with_rows(&[row(route, name, &[("edge", edge), ("cloud", 100 - edge)])]).unwrap()
}

fn patched(mut object: Object, operations: &str) -> Object {
    let patch: json_patch::Patch = serde_json::from_value(value(operations)).unwrap();
    json_patch::patch(&mut object.json, &patch).unwrap();
    object
}

const CANARY: &str =
    "[{op: add, path: /spec/http/0, value: {match: [{uri: {prefix: /new}}], route: [
    {destination: {host: backend, subset: edge}, weight: 3},
    {destination: {host: backend, subset: cloud}, weight: 4}]}}]";

#[test]
fn restoring_a_rule_removes_exactly_the_parents_that_were_added() {
    for policy in [
        "",
        "trafficPolicy: {tls: {mode: MUTUAL}}",
        "trafficPolicy: {loadBalancer: {simple: RANDOM}}",
        "trafficPolicy: {loadBalancer: {localityLbSetting: {}}}",
        "trafficPolicy: {loadBalancer: {localityLbSetting: {distribute: [{from: '*', to: {a: 100}}]}}}",
    ] {
        let before = rule(&format!("{{host: backend, {policy}}}"));
        let after = steered(&before);
        assert_eq!(saved(&before, &after, None).restore(&after).unwrap(), before, "{policy}");
    }
}

#[test]
fn restoring_a_rule_keeps_what_others_added_and_leaves_no_parent_that_they_emptied() {
    let bare = rule("{host: backend}");
    let add = "{spec: {trafficPolicy: {tls: {mode: MUTUAL}}}}";
    let with_tls = edited(bare.clone(), add);
    let remove = "{spec: {trafficPolicy: {tls: null}}}";
    for (before, edit, expected) in [(&bare, add, &with_tls), (&with_tls, remove, &bare)] {
        let restored =
            saved(before, &steered(before), None).restore(&edited(steered(before), edit));
        assert_eq!(restored.unwrap(), *expected);
    }
}

#[test]
fn each_route_is_saved_at_its_own_first_write() {
    let before = virtual_service(TWO_SUBSETS);
    let first = split(&before, "#0", 40);
    let grown = patched(first.clone(), CANARY);
    let second = split(&grown, "#0", 40);
    let original = saved(&grown, &second, Some(saved(&before, &first, None)));
    assert_eq!(original.restore(&second).unwrap(), patched(before, CANARY));
}

#[test]
fn a_route_that_was_never_written_keeps_its_owners_later_weights() {
    let before = patched(virtual_service(TWO_SUBSETS), CANARY);
    let after = split(&before, "#1", 40);
    let restored = saved(&before, &after, None).restore(&split(&after, "#0", 0));
    assert_eq!(restored.unwrap(), split(&before, "#0", 0));
}

#[test]
fn a_route_keeps_its_original_through_edits_of_its_name_conditions_and_destinations() {
    let before = virtual_service(TWO_SUBSETS);
    let first = split(&before, "#0", 40);
    for edit in [
        "[{op: add, path: /spec/http/0/name, value: main}]",
        "[{op: add, path: /spec/http/0/match, value: [{uri: {prefix: /api}}]}]",
        "[{op: add, path: /spec/http/0/route/-, value: {destination: {host: b, subset: edge}}}]",
    ] {
        let changed = patched(first.clone(), edit);
        let second =
            patched(changed.clone(), "[{op: add, path: /spec/http/0/route/0/weight, value: 1}]");
        let original = saved(&changed, &second, Some(saved(&before, &first, None)));
        assert_eq!(original.restore(&second).unwrap(), patched(before.clone(), edit), "{edit}");
    }
}

#[test]
fn originals_of_version_one_open_whole() {
    for stored in [
        r#"{"distribute/v1":{"rows":null,"emptyParent":3}}"#,
        r#"{"distribute/v1":{"rows":[{"from":"*","to":{"a":100}}]}}"#,
        r#"{"routes/v1":[{"name":"all","conditions":null,"weights":{"a||0":null},"written":{"a||0":1}}]}"#,
    ] {
        assert_eq!(json!(serde_json::from_str::<Original>(stored).unwrap()).to_string(), stored);
    }
}

#[test]
fn a_route_that_was_narrowed_is_not_mistaken_for_the_new_one_that_matches_everything() {
    const EDIT: &str = "[{op: add, path: /spec/http/0/match, value: [{uri: {prefix: /old}}]},
        {op: add, path: /spec/http/-, value: {route: [
            {destination: {host: backend, subset: edge}, weight: 3},
            {destination: {host: backend, subset: cloud}, weight: 4}]}}]";
    let before = virtual_service(TWO_SUBSETS);
    let after = split(&before, "#0", 40);
    let restored = saved(&before, &after, None).restore(&patched(after, EDIT));
    assert_eq!(restored.unwrap(), patched(before, EDIT));
}
