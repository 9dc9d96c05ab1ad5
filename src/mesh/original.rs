//! A target's weights from before the first write, and how to put them back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::distribute::{self, PATH};
use super::json::{items, remove};
use super::object::{Malformed, Object};
use super::routes::{self, Fields};
use super::target::Route;
use crate::api::target::TargetKind;

/// Only the weights are saved, so that restoring them undoes nobody's later edits. The variant's
/// name is the stored form's version.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all_fields = "camelCase")]
pub enum Original {
    #[serde(rename = "distribute/v1")]
    Distribute {
        /// Null if there were none.
        rows: Value,
        /// The depth of the mapping above the rows that the user had left empty, if any.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        empty_parent: Option<usize>,
    },
    /// The routes that have been written.
    #[serde(rename = "routes/v1")]
    Routes(Vec<SavedRoute>),
}

/// A route's weights, with all that it can be recognised by. Its position is not among that, since
/// routes are inserted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SavedRoute {
    name: Option<String>,
    conditions: Value,
    /// By destination; null for a weight that was left out.
    weights: BTreeMap<String, Value>,
    written: BTreeMap<String, Value>,
}

impl Original {
    /// What must be saved before `old` becomes `new`, added to what is `saved` already. Routes may
    /// be added at any time, and each has its own first write.
    pub fn of(old: &Object, new: &Object, saved: Option<Self>) -> Result<Self, Malformed> {
        if old.kind() == TargetKind::DestinationRule {
            let empty_parent = (1..PATH.len())
                .find(|&depth| old.json.pointer(&parent(depth)).is_some_and(is_empty));
            let rows = distribute::value(old).clone();
            return Ok(saved.unwrap_or(Self::Distribute { rows, empty_parent }));
        }
        let saved = match &saved {
            Some(Self::Routes(routes)) => routes.as_slice(),
            _ => &[],
        };
        let (before, after) = (standing(old)?, standing(new)?);
        let earlier = recognised(&before, saved);
        let to_save =
            itertools::izip!(before, after, earlier).filter(|(before, after, earlier)| {
                earlier.is_some() || before.weights != after.weights
            });
        let save = |(before, after, earlier): (Standing, Standing, Option<&SavedRoute>)| {
            let original = |(key, weight): (String, Value)| {
                let saved = earlier.and_then(|route| route.weights.get(&key)).cloned();
                (key, saved.unwrap_or(weight))
            };
            SavedRoute {
                name: before.name,
                conditions: before.conditions,
                weights: before.weights.into_iter().map(original).collect(),
                written: after.weights.into_iter().collect(),
            }
        };
        Ok(Self::Routes(to_save.map(save).collect()))
    }

    /// `object` with these weights.
    pub fn restore(&self, object: &Object) -> Result<Object, Malformed> {
        let mut restored = object.clone();
        match self {
            Self::Distribute { rows: Value::Null, empty_parent } => {
                unset(&mut restored.json, *empty_parent);
            }
            Self::Distribute { rows, .. } => distribute::set(&mut restored, rows.clone())?,
            Self::Routes(routes) => restore_routes(&mut restored, routes)?,
        }
        Ok(restored)
    }
}

/// The JSON pointer to the mapping `depth` steps down [`PATH`].
fn parent(depth: usize) -> String {
    PATH[..depth].iter().fold("/spec".to_owned(), |pointer, field| format!("{pointer}/{field}"))
}

fn is_empty(mapping: &Value) -> bool {
    mapping.as_object().is_some_and(Map::is_empty)
}

/// Removes the rows, and the parents that this empties: Istio rejects an empty `trafficPolicy`, and
/// an empty `localityLbSetting` hides the mesh's own.
fn unset(json: &mut Value, empty_parent: Option<usize>) {
    for depth in (empty_parent.unwrap_or(0)..PATH.len()).rev() {
        let Some(parent) = json.pointer_mut(&parent(depth)) else { continue };
        if depth == PATH.len() - 1 || is_empty(&parent[PATH[depth]]) {
            remove(parent, PATH[depth]);
        }
    }
}

fn restore_routes(object: &mut Object, saved: &[SavedRoute]) -> Result<(), Malformed> {
    let (fields, routes) = (Fields::of(object), standing(object)?);
    let missing_means = u64::from(object.kind() == TargetKind::HttpRoute);
    for (index, (route, saved)) in routes.iter().zip(recognised(&routes, saved)).enumerate() {
        let Some(SavedRoute { weights, .. }) = saved.filter(|_| route.weights.len() > 1) else {
            continue;
        };
        // If the only destinations that had weight are gone, the old weights would drop every call.
        let idle = |weight: &Value| weight.as_u64().unwrap_or(missing_means) == 0;
        if route.weights.iter().all(|(key, _)| weights.get(key).is_some_and(idle)) {
            continue;
        }
        for (position, (key, _)) in route.weights.iter().enumerate() {
            let pointer = format!("/spec/{}/{index}/{}/{position}", fields.routes, fields.backends);
            match (object.json.pointer_mut(&pointer), weights.get(key)) {
                (Some(backend), Some(Value::Null)) => remove(backend, "weight"),
                (Some(Value::Object(backend)), Some(weight)) => {
                    backend.insert("weight".into(), weight.clone());
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// A route as the object holds it.
struct Standing {
    name: Option<String>,
    conditions: Value,
    /// By destination, in the route's order.
    weights: Vec<(String, Value)>,
}

fn standing(object: &Object) -> Result<Vec<Standing>, Malformed> {
    let fields = Fields::of(object);
    let read = |(route, source): (Route, &Value)| {
        let weights = items(&source[fields.backends]).iter().map(|entry| entry["weight"].clone());
        Standing {
            weights: destinations(&route).zip(weights).collect(),
            name: (source["name"] == route.name).then_some(route.name),
            conditions: source[fields.matches].clone(),
        }
    };
    let routes = routes::all(object, object.metadata("namespace"))?;
    Ok(routes.into_iter().zip(items(&object.json["spec"][fields.routes])).map(read).collect())
}

/// Names in full. The short keys of a row change when a namesake is added beside them.
fn destinations(route: &Route) -> impl Iterator<Item = String> {
    route.backends.iter().enumerate().map(|(position, backend)| {
        let before = route.backends[..position].iter();
        let repeats = before.filter(|b| (&b.host, &b.subset) == (&backend.host, &backend.subset));
        let subset = backend.subset.as_deref().unwrap_or_default();
        format!("{}|{subset}|{}", backend.host, repeats.count())
    })
}

/// For each of `routes`, the saved one that it is, by the surest sign: its name, the weights that
/// were written, or its conditions.
fn recognised<'a>(routes: &[Standing], saved: &'a [SavedRoute]) -> Vec<Option<&'a SavedRoute>> {
    fn is_as_written(route: &Standing, saved: &SavedRoute) -> bool {
        saved.written == route.weights.iter().cloned().collect()
    }
    let signs: [fn(&Standing, &SavedRoute) -> bool; 4] = [
        |route, saved| route.name.is_some() && route.name == saved.name,
        |route, saved| is_as_written(route, saved) && route.conditions == saved.conditions,
        is_as_written,
        |route, saved| route.conditions == saved.conditions,
    ];
    let (mut found, mut unclaimed) = (vec![None; routes.len()], Vec::from_iter(saved));
    for is_same in signs {
        for (route, found) in routes.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
            let position = unclaimed.iter().position(|saved| is_same(route, saved));
            *found = position.map(|position| unclaimed.remove(position));
        }
    }
    found
}
