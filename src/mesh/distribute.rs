//! A DestinationRule's `localityLbSetting.distribute`.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Deserialize;
use serde_json::{Value, json};

use super::json::{items, labels, qualified};
use super::object::{Malformed, Object};
use super::target::Routing;
use crate::api::row::Row;

/// From `spec` down to the rows.
pub const PATH: [&str; 4] = ["trafficPolicy", "loadBalancer", "localityLbSetting", "distribute"];

#[derive(Deserialize)]
struct Spec {
    host: String,
}

#[derive(Deserialize)]
struct Entry {
    from: String,
    to: BTreeMap<String, u32>,
}

pub fn read(object: &Object, namespace: &str) -> Result<Routing, Malformed> {
    let Spec { host } = object.spec()?;
    let entries: Option<Vec<Entry>> = serde_path_to_error::deserialize(value(object))
        .map_err(|error| malformed(error.path(), error.inner().to_string()))?;
    let row =
        |Entry { from, to }| Row { kind: object.kind(), target: object.called().into(), from, to };
    Ok(Routing::Localities {
        host: qualified(&host, namespace),
        callers: labels(&object.json["spec"]["workloadSelector"]["matchLabels"]),
        rows: entries.into_iter().flatten().map(row).collect(),
    })
}

/// `distribute` as it stands; null if absent.
pub fn value(object: &Object) -> &Value {
    PATH.iter().fold(&object.json["spec"], |parent, field| &parent[field])
}

pub fn write(object: &mut Object, rows: &[&Row]) -> Result<(), Malformed> {
    validate(rows)?;
    let old = items(value(object));
    let entry = |row: &&Row| {
        // Starting from the old entry keeps its unknown fields and its order, and so a short diff.
        let old = old.iter().find(|entry| entry["from"] == row.from);
        let mut entry = old.cloned().unwrap_or_else(|| json!({"from": row.from}));
        let mut to = entry["to"].as_object().cloned().unwrap_or_default();
        to.retain(|locality, _| row.to.contains_key(locality));
        to.extend(row.to.iter().map(|(locality, &weight)| (locality.clone(), weight.into())));
        entry["to"] = to.into();
        entry
    };
    let entries = rows.iter().map(entry).collect();
    set(object, entries)
}

/// Sets `distribute`, adding the parents that it lacks.
pub fn set(object: &mut Object, entries: Value) -> Result<(), Malformed> {
    let mut place = &mut object.json["spec"];
    for field in PATH {
        if !place.is_object() && !place.is_null() {
            return Err(malformed("", "one of its parents is not a mapping"));
        }
        place = &mut place[field];
    }
    *place = entries;
    Ok(())
}

/// The rules of istiod's admission webhook. The CRD's schema checks none of them.
pub fn validate(rows: &[&Row]) -> Result<(), Malformed> {
    for (index, row) in rows.iter().enumerate() {
        validate_row(row, &rows[..index]).map_err(|why| malformed(format!("[{index}]"), why))?;
    }
    Ok(())
}

fn validate_row(row: &Row, earlier: &[&Row]) -> Result<(), String> {
    let from = &row.from;
    if let Some(bad) = row.to.keys().chain([from]).find(|locality| !is_well_formed(locality)) {
        return Err(format!("`{bad}` is not a locality; write region/zone/*"));
    }
    // Narrow before broad passes, but only if the broad one is spelt with a star.
    let clashes =
        |other: &str| covers(other, from) || (!from.ends_with('*') && covers(from, other));
    if let Some(other) = earlier.iter().find(|other| clashes(&other.from)) {
        return Err(format!("`{from}` overlaps `{}`; put the narrower first", other.from));
    }
    let mut pairs = row.to.keys().cartesian_product(row.to.keys());
    if let Some((broad, narrow)) = pairs.find(|(a, b)| a != b && covers(a, b)) {
        return Err(format!("`{broad}` overlaps `{narrow}`; keep one of them"));
    }
    if let Some((locality, weight)) = row.to.iter().find(|(_, w)| !(1..=100).contains(*w)) {
        return Err(format!("the weight of `{locality}` is {weight}; it must be from 1 to 100"));
    }
    match row.to.values().sum::<u32>() {
        100 => Ok(()),
        sum => Err(format!("the weights sum to {sum}; they must sum to 100")),
    }
}

fn is_well_formed(locality: &str) -> bool {
    !locality.split('/').any(str::is_empty)
        && locality.find('*').is_none_or(|star| star == locality.len() - 1)
}

/// Whether `broad` matches every locality that `narrow` does.
fn covers(broad: &str, narrow: &str) -> bool {
    let mut narrow = narrow.split('/');
    broad.split('/').take_while(|&segment| segment != "*").all(|b| narrow.next() == Some(b))
}

fn malformed(below: impl ToString, problem: impl Into<String>) -> Malformed {
    let field = format!("spec.{}{}", PATH.join("."), below.to_string());
    Malformed::new(field.trim_end_matches('.'), problem)
}
