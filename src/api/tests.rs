use std::time::Duration;

use serde_json::Value;

use super::all_definitions;
use super::cost_model::CostModelSpec;
use super::interval::Interval;
use super::policy::BalancingPolicySpec;
use crate::yaml;

fn check(kind: &str, spec: &Value) -> Result<(), String> {
    let checked = match kind {
        "CostModel" => yaml::from_value::<CostModelSpec>(spec).map(|spec| spec.validate()),
        _ => yaml::from_value::<BalancingPolicySpec>(spec).map(|spec| spec.validate()),
    };
    checked.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
}

#[test]
fn each_invalid_spec_is_refused_by_the_name_of_its_field() {
    let table: Value = yaml::from_str(include_str!("invalid.yaml")).unwrap();
    for (kind, valid) in table["valid"].as_object().unwrap() {
        assert_eq!(check(kind, valid), Ok(()));
        for case in table["cases"][kind].as_array().unwrap() {
            let mut spec = valid.clone();
            json_patch::merge(&mut spec, &case[1]);
            let error = check(kind, &spec).expect_err(&case.to_string());
            assert!(error.contains(case[0].as_str().unwrap()), "{case}: {error}");
        }
    }
}

#[test]
fn every_broken_rule_is_reported_at_once() {
    let spec = "compute: [{locality: eu/, perCoreHour: -1}]";
    assert_eq!(
        yaml::from_str::<CostModelSpec>(spec).unwrap().validate().unwrap_err().0,
        [
            "spec.compute[0].locality: must be a locality such as eu/a, a prefix such as eu/*, or *",
            "spec.compute[0].perCoreHour: must be 0 or more",
        ]
    );
}

#[test]
fn intervals_are_written_as_they_are_read() {
    let cases =
        [("600ms", 600_000), ("1.25s", 1_250_000), ("1h30m", 5_400_000_000), ("0.05ms", 50)];
    for (text, micros) in cases {
        let interval = Interval(Duration::from_micros(micros));
        assert_eq!(text.parse(), Ok(interval));
        assert_eq!(interval.to_string(), text);
    }
    for text in ["", "5", "s", "1d", "1.2.3s", "1e3s", "1m 30s"] {
        assert!(text.parse::<Interval>().is_err(), "{text}");
    }
}

#[test]
fn kubectl_explain_has_a_description_for_every_field() {
    fn visit(path: &str, schema: &Value) {
        let fields = schema["properties"].as_object().into_iter().flatten();
        for (name, field) in fields {
            assert!(field["description"].is_string(), "{path}.{name} has no description");
            visit(&format!("{path}.{name}"), field.get("items").unwrap_or(field));
        }
    }
    for definition in all_definitions() {
        let definition = serde_json::to_value(definition).unwrap();
        let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        assert!(schema["properties"]["spec"].is_object());
        visit("", schema);
    }
}
