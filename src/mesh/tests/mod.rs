mod manifests;
mod originals;
mod pods;
mod refusals;
mod weights;

use serde_json::{Value, json};

use super::bundle::Bundle;
use super::manifests::Manifests;
use super::object::Object;
use super::original::Original;
use super::pod::{Pod, PodObject, topology};
use super::refusal::{RefusalReason, rollout_targets};
use super::target::{Route, Routing};
use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::yaml;

fn value(text: &str) -> Value {
    yaml::from_str(text).unwrap()
}

/// An object called `backend`, with this spec.
fn object(kind: TargetKind, spec: &str) -> Object {
    let json = json!({
        "apiVersion": format!("{}/v1", kind.group()),
        "kind": kind,
        "metadata": {"name": "backend", "creationTimestamp": "2026-02-01T00:00:00Z"},
        "spec": value(spec),
    });
    Object::new(json).unwrap()
}

fn rule(spec: &str) -> Object {
    object(TargetKind::DestinationRule, spec)
}

fn virtual_service(spec: &str) -> Object {
    object(TargetKind::VirtualService, spec)
}

fn http_route(spec: &str) -> Object {
    object(TargetKind::HttpRoute, spec)
}

fn edited(mut object: Object, merge_patch: &str) -> Object {
    json_patch::merge(&mut object.json, &value(merge_patch));
    object
}

fn row(object: &Object, from: &str, to: &[(&str, u32)]) -> Row {
    let to = to.iter().map(|&(key, weight)| (key.to_owned(), weight)).collect();
    Row { kind: object.kind(), target: object.name().into(), from: from.into(), to }
}

fn steered(rule: &Object) -> Object {
    rule.with_rows(&[row(rule, "eu/a/*", &[("eu/a/*", 85), ("eu/b/*", 15)])]).unwrap()
}

const TWO_SUBSETS: &str = "{hosts: [backend], http: [{route: [
    {destination: {host: backend, subset: edge}, weight: 9},
    {destination: {host: backend, subset: cloud}}]}]}";
