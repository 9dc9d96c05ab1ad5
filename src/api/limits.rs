//! The limits and messages that the schema and offline validation share, and the schema's rules.
//!
//! Every list and string has a limit, because the API server refuses CEL whose cost it cannot bound.

use schemars::{Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

pub const NAME_LENGTH: usize = 253;
pub const PATTERN_LENGTH: usize = 1024;
pub const CURRENCY_LENGTH: usize = 16;
pub const TARGETS: usize = 256;
pub const OBJECTIVES: usize = 256;
pub const LOCALITIES: usize = 256;
pub const SHARES: usize = 256;
pub const ENTRIES: usize = 1024;
pub const WORKERS: u32 = 1_000_000;

pub const POSITIVE: &str = "must be above 0";
pub const PERCENTILE: &str = "must be above 0 and below 100, as in 95 or 99.9";
pub const MAX_CHANGE: &str = "must be above 0 and at most 10; 0.15 is 15 points";
pub const HEADROOM: &str = "must be from 1 to 100; 2 is twice a zone's load";
pub const SAMPLING: &str = "must be above 0 and at most 100";
pub const NAME_OR_SELECTOR: &str = "needs a name or, for Services, a selector in its place";
pub const NO_BOUND: &str = "needs min, max or both";
pub const MIN_OVER_MAX: &str = "min must not be above max";
pub const LOCALITY: &str = "must be region, region/zone or region/zone/subzone, with no *";
pub const LOCALITY_PATTERN: &str = "must be a locality such as eu/a, a prefix such as eu/*, or *";

/// Adds a CEL rule.
pub fn rule(rule: &'static str, message: &'static str) -> impl FnMut(&mut Schema) {
    move |schema| {
        let rules = schema.ensure_object().entry("x-kubernetes-validations").or_insert(json!([]));
        if let Value::Array(rules) = rules {
            rules.push(json!({"rule": rule, "message": message}));
        }
    }
}

pub fn positive() -> impl FnMut(&mut Schema) {
    rule("self > 0.0", POSITIVE)
}

pub fn lasting() -> impl FnMut(&mut Schema) {
    rule("duration(self) > duration('0s')", POSITIVE)
}

pub fn locality() -> impl FnMut(&mut Schema) {
    name_matching("self.matches('^[^*/ ]+(/[^*/ ]+){0,2}$')", LOCALITY)
}

pub fn localities() -> impl FnMut(&mut Schema) {
    name_matching("self.matches('^([^*/ ]+/){0,2}([^*/ ]+|[*])$')", LOCALITY_PATTERN)
}

fn name_matching(cel: &'static str, message: &'static str) -> impl FnMut(&mut Schema) {
    move |schema| {
        schema.insert("maxLength".into(), NAME_LENGTH.into());
        rule(cel, message)(schema);
    }
}

/// Makes a list a map: the API server refuses repeated keys, and merges by key.
pub fn keyed_by(keys: &'static [&'static str]) -> impl FnMut(&mut Schema) {
    move |schema| {
        schema.insert("x-kubernetes-list-type".into(), "map".into());
        schema.insert("x-kubernetes-list-map-keys".into(), keys.into());
    }
}

/// Kubernetes knows no unsigned format, and warns of one at every apply.
pub fn signed_integers(schema: &mut Schema) {
    if schema.get("format").is_some_and(|format| format == "uint32") {
        schema.insert("format".into(), "int32".into());
    }
    schemars::transform::transform_subschemas(&mut signed_integers, schema);
}

pub fn cidrs(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "array",
        "maxItems": ENTRIES,
        "items": {"type": "string", "format": "cidr"},
    })
}
