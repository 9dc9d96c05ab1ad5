//! A target's weights from before the first write, and how to put them back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::distribute::{self, PATH};
use super::object::{items, remove};
use super::routes::{self, Fields};
use super::{Malformed, Object};
use crate::api::TargetKind;

/// Only the weights are saved, so that restoring them undoes nobody's later edits. The variant's
/// name is the stored form's version.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Original {
    #[serde(rename = "distribute/v1")]
    Distribute {
        /// Null if there were none.
        rows: Value,
        /// How many of the mappings above the rows existed.
        parents: usize,
    },
    /// By route and destination; null for a weight that was left out.
    #[serde(rename = "routes/v1")]
    Routes(BTreeMap<String, BTreeMap<String, Value>>),
}

impl Original {
    /// The weights of `object`, except where `saved` already has them. Routes may be added at any
    /// time, and each has its own first write.
    pub fn of(object: &Object, saved: Option<Self>) -> Result<Self, Malformed> {
        if object.kind() == TargetKind::DestinationRule {
            let exists =
                |depth: &usize| object.json.pointer(&parent(*depth)).is_some_and(Value::is_object);
            let parents = (1..PATH.len()).take_while(exists).count();
            let rows = distribute::value(object).clone();
            return Ok(saved.unwrap_or(Self::Distribute { rows, parents }));
        }
        let mut routes = match saved {
            Some(Self::Routes(routes)) => routes,
            _ => BTreeMap::new(),
        };
        for Slot { route, key, pointer } in slots(object)? {
            let weight = object.json.pointer(&pointer).map(|backend| backend["weight"].clone());
            routes.entry(route).or_default().entry(key).or_insert(weight.unwrap_or_default());
        }
        Ok(Self::Routes(routes))
    }

    /// `object` with these weights.
    pub fn restore(&self, object: &Object) -> Result<Object, Malformed> {
        let mut restored = object.clone();
        match self {
            Self::Distribute { rows: Value::Null, parents } => unset(&mut restored.json, *parents),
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

/// Removes the rows, and the parents we added if they are now empty: Istio rejects an empty
/// `trafficPolicy`, and an empty `localityLbSetting` hides the mesh's own.
fn unset(json: &mut Value, parents: usize) {
    for depth in (parents..PATH.len()).rev() {
        let Some(parent) = json.pointer_mut(&parent(depth)) else { continue };
        let empty = parent[PATH[depth]].as_object().is_some_and(Map::is_empty);
        if empty || depth == PATH.len() - 1 {
            remove(parent, PATH[depth]);
        }
    }
}

fn restore_routes(
    object: &mut Object,
    saved: &BTreeMap<String, BTreeMap<String, Value>>,
) -> Result<(), Malformed> {
    let missing_means = u64::from(object.kind() == TargetKind::HttpRoute);
    for route in slots(object)?.chunk_by(|a, b| a.route == b.route) {
        let Some(saved) = saved.get(&route[0].route) else { continue };
        // If the only destinations that had weight are gone, the old weights would drop every call.
        let idle = |weight: &Value| weight.as_u64().unwrap_or(missing_means) == 0;
        if route.iter().all(|slot| saved.get(&slot.key).is_some_and(idle)) {
            continue;
        }
        for slot in route {
            match (object.json.pointer_mut(&slot.pointer), saved.get(&slot.key)) {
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

/// One destination of a route that has several.
struct Slot {
    /// The route's name, or else its conditions: a position would change when a route is inserted.
    route: String,
    key: String,
    pointer: String,
}

fn slots(object: &Object) -> Result<Vec<Slot>, Malformed> {
    let fields = Fields::of(object);
    let sources = items(&object.json["spec"][fields.routes]);
    let mut slots = Vec::new();
    for (index, (route, source)) in routes::all(object, "")?.into_iter().zip(sources).enumerate() {
        if route.backends.len() < 2 {
            continue;
        }
        let named = source["name"] == route.name;
        let identity = if named { route.name } else { source[fields.matches].to_string() };
        slots.extend(route.backends.into_iter().enumerate().map(|(position, backend)| Slot {
            route: identity.clone(),
            key: backend.key,
            pointer: format!("/spec/{}/{index}/{}/{position}", fields.routes, fields.backends),
        }));
    }
    Ok(slots)
}
