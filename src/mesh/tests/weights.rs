use super::*;

fn routes(object: &Object, others: &[&Object]) -> Vec<Route> {
    match object.target("shop", others).unwrap().routing {
        Routing::Routes(routes) => routes,
        Routing::Localities { .. } => panic!("not a route"),
    }
}

#[test]
fn a_rule_is_read_with_its_host_qualified() {
    let rule = steered(&rule("{host: backend, workloadSelector: {matchLabels: {app: web}}}"));
    let expected = Routing::Localities {
        host: "backend.shop.svc.cluster.local".into(),
        callers: [("app".into(), "web".into())].into(),
        rows: vec![row(&rule, "eu/a/*", &[("eu/a/*", 85), ("eu/b/*", 15)])],
    };
    assert_eq!(rule.target("shop", &[]).unwrap().routing, expected);
}

#[test]
fn a_write_keeps_unknown_fields_and_the_order_of_keys() {
    let spec = |b, a| {
        format!(
            "{{future: 1, host: backend, trafficPolicy: {{tls: {{mode: MUTUAL}}, loadBalancer: {{
              localityLbSetting: {{distribute: [
                {{note: x, from: eu/a/*, to: {{eu/b/*: {b}, eu/a/*: {a}}}}}]}}}}}}}}"
        )
    };
    let written = steered(&rule(&spec(50, 50)));
    assert_eq!(written.json().to_string(), rule(&spec(15, 85)).json().to_string());
}

#[test]
fn weights_that_istio_would_reject_are_never_written() {
    let rule = rule("{host: backend}");
    let error = |rows: &[Row]| rule.with_rows(rows).err().map(|error| error.problem);
    let to = |to: &[(&str, u32)]| error(&[row(&rule, "*", to)]).expect("rejected");
    assert!(to(&[("a", 100), ("b", 0)]).contains("from 1 to 100"));
    assert!(to(&[("a", u32::MAX), ("b", 101)]).contains("from 1 to 100"));
    assert!(to(&[("a", 60), ("b", 39)]).contains("sum to 99"));
    assert!(to(&[]).contains("sum to 0"));
    assert!(to(&[("eu/*", 50), ("eu/a/*", 50)]).contains("overlaps"));
    for locality in ["", "eu/", "eu//x", "/a", "*/a", "eu/*/*"] {
        assert!(to(&[(locality, 100)]).contains("not a locality"), "{locality}");
    }

    let from = |order: [&str; 2]| error(&order.map(|from| row(&rule, from, &[("a", 100)])));
    for order in [["eu/*", "eu/a/*"], ["eu/a", "eu/a/*"], ["*", "eu/*"], ["eu/a/*", "eu"]] {
        assert!(from(order).is_some(), "{order:?}");
    }
    for order in [["eu/a/*", "eu/*"], ["eu/a/*", "*"], ["eu/a/*", "eu/ab/*"]] {
        assert_eq!(from(order), None, "{order:?}");
    }
}

#[test]
fn a_weight_that_is_no_integer_is_named_by_its_path() {
    let rule = rule(
        "{host: b, trafficPolicy: {loadBalancer: {localityLbSetting: {distribute: [
          {from: a, to: {a: 99.5}}]}}}}",
    );
    let error = rule.target("shop", &[]).unwrap_err();
    assert_eq!(error.field, "spec.trafficPolicy.loadBalancer.localityLbSetting.distribute[0].to.a");
}

#[test]
fn a_missing_weight_is_0_for_istio_and_1_for_the_gateway_api() {
    let istio = virtual_service(TWO_SUBSETS);
    let expected = row(&istio, "#0", &[("edge", 9), ("cloud", 0)]);
    assert_eq!(istio.target("shop", &[]).unwrap().rows(), [expected]);

    let gateway =
        http_route("{rules: [{name: all, backendRefs: [{name: a, weight: 9}, {name: b}]}]}");
    let expected = row(&gateway, "all", &[("a", 9), ("b", 1)]);
    assert_eq!(gateway.target("shop", &[]).unwrap().rows(), [expected]);
}

#[test]
fn a_zero_is_spelt_out_and_all_zeros_are_refused() {
    let route = http_route("{rules: [{backendRefs: [{name: a, port: 80}, {name: b}]}]}");
    let written = route.with_rows(&[row(&route, "#0", &[("a", 100), ("b", 0)])]).unwrap();
    let expected =
        "{rules: [{backendRefs: [{name: a, port: 80, weight: 100}, {name: b, weight: 0}]}]}";
    assert_eq!(written, http_route(expected));
    assert!(route.with_rows(&[row(&route, "#0", &[("a", 0), ("b", 0)])]).is_err());
    assert!(route.with_rows(&[row(&route, "#0", &[("a", 100)])]).is_err());
    assert!(route.with_rows(&[row(&route, "gone", &[("a", 50), ("b", 50)])]).is_err());
}

#[test]
fn subsets_take_their_labels_from_the_rule_for_their_host() {
    let other = rule("{host: other, subsets: [{name: edge, labels: {site: wrong}}]}");
    let own = rule(
        "{host: backend.shop.svc.cluster.local, subsets: [{name: edge, labels: {site: edge}}]}",
    );
    let routes = routes(&virtual_service(TWO_SUBSETS), &[&other, &own]);
    assert_eq!(routes[0].backends[0].labels["site"], "edge");
}

#[test]
fn destinations_with_one_short_name_get_longer_keys() {
    let keys = |list: &str| -> Vec<String> {
        let object = virtual_service(&format!("{{http: [{{route: {list}}}]}}"));
        routes(&object, &[]).remove(0).backends.into_iter().map(|backend| backend.key).collect()
    };
    let subsets = "[{destination: {host: a, subset: v1}}, {destination: {host: b, subset: v1}}]";
    assert_eq!(keys(subsets), ["a/v1", "b/v1"]);
    assert_eq!(
        keys("[{destination: {host: a.x.svc}}, {destination: {host: a.y.svc}}]"),
        ["a#0", "a#1"]
    );
}

#[test]
fn routes_that_telemetry_cannot_recognise_are_left_out() {
    let object = virtual_service(
        "{http: [
          {name: header, match: [{headers: {user: {exact: x}}}], route: &to [{destination: {host: a}}]},
          {name: zone, match: [{sourceLabels: {zone: a}, uri: {prefix: /api}}], route: *to},
          {name: gateway, match: [{sourceLabels: {zone: a}, gateways: [in]}], route: *to},
          {name: regex, match: [{uri: {regex: '^/item/[^/]+$'}}], route: *to},
          {name: redirect, redirect: {uri: /}}]}",
    );
    let routes = routes(&object, &[]);
    let seen: Vec<_> =
        routes.iter().map(|r| (&r.name[..], r.callers.len(), r.paths.concat())).collect();
    let expected =
        [("zone", 1, "/api*".into()), ("gateway", 0, "".into()), ("regex", 0, "/item/*".into())];
    assert_eq!(seen, expected);
}

#[test]
fn a_route_for_one_port_or_a_gateway_is_not_taken_for_the_sidecars_default() {
    let names = |routes_in_yaml: &str| -> Vec<String> {
        let object =
            virtual_service(&format!("{{gateways: [in, mesh], http: [{routes_in_yaml}]}}"));
        routes(&object, &[]).into_iter().map(|route| route.name).collect()
    };
    let port = "{name: port, match: [{port: 9090}], route: &to [{destination: {host: a}}]}";
    let others = "{name: gateway, match: [{gateways: [in]}], route: *to}, {name: rest, route: *to}";
    assert_eq!(names(&format!("{port}, {others}")), ["rest"]);
    assert_eq!(names(port), ["port"]);
}

#[test]
fn the_gateway_api_prefers_an_exact_path_then_the_longest_prefix() {
    let object = http_route(
        "{rules: [
          {matches: [{path: {type: PathPrefix, value: /}}], backendRefs: &to [{name: a}]},
          {matches: [{path: {value: /api/}}], backendRefs: *to},
          {matches: [{path: {type: Exact, value: /a}}], backendRefs: *to}]}",
    );
    let paths: Vec<_> = routes(&object, &[]).into_iter().map(|route| route.paths).collect();
    assert_eq!(paths, [vec!["/a"], vec!["/api", "/api/*"], vec![]]);
}

#[test]
fn the_owner_of_the_weights_is_named_before_a_later_writer_of_other_fields() {
    let managed = "{metadata: {managedFields: [
        {manager: argocd-controller, time: '2026-01-01T00:00:00Z', fieldsV1: {'f:spec': {'f:http': {}}}},
        {manager: kubectl-label, time: '2026-01-02T00:00:00Z', fieldsV1: {'f:metadata': {}}}]}}";
    let object = edited(virtual_service(TWO_SUBSETS), managed);
    assert_eq!(object.weights_editor("fluidlb"), Some("argocd-controller"));
}
