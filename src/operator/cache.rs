//! A watched copy of one kind of object, reduced to what the operator needs of each.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use futures::StreamExt;
use kube::api::{Api, ApiResource, DynamicObject, GroupVersionKind, TypeMeta};
use kube::runtime::watcher::{self, Event, watcher};
use serde_json::Value;
use tokio::sync::broadcast;
use tokio::time::Instant;

use super::tasks::{Backoff, supervised};

/// Small pages keep the first list of a large cluster from setting the process's size.
const PAGE_SIZE: u32 = 50;
/// How often a kind that is not served is asked for again.
const WHILE_UNAVAILABLE: Duration = Duration::from_secs(10);

/// An object's namespace and name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.to_owned(), name: name.to_owned() }
    }
}

/// A kind of object, with the versions that may serve it, the preferred first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Kind {
    pub group: &'static str,
    pub versions: &'static [&'static str],
    pub name: &'static str,
    pub plural: &'static str,
}

impl Kind {
    pub fn resource(&self, version: usize) -> ApiResource {
        let kind = GroupVersionKind::gvk(self.group, self.versions[version], self.name);
        ApiResource::from_gvk_with_plural(&kind, self.plural)
    }
}

/// Says that an object changed or, without a key, that any of its kind may have.
#[derive(Debug, Clone)]
pub struct Change {
    pub kind: &'static str,
    pub key: Option<Key>,
}

/// Whether a cache has its objects.
#[derive(Debug, Clone, PartialEq)]
pub enum Listing {
    Pending,
    Served,
    /// Its CRD is missing, or RBAC forbids it.
    Unavailable(String),
}

/// What to watch, and whom to tell.
pub struct Watch {
    pub client: kube::Client,
    pub kind: Kind,
    pub namespace: Option<String>,
    pub selector: Option<String>,
    pub changes: Option<broadcast::Sender<Change>>,
    /// How long a deleted object is remembered.
    pub linger: Duration,
}

pub struct Cache<T> {
    watch: Watch,
    reduce: fn(Value) -> Option<T>,
    state: RwLock<State<T>>,
}

struct State<T> {
    listing: Listing,
    version: usize,
    objects: BTreeMap<Key, Arc<T>>,
    departed: BTreeMap<Key, (Instant, Arc<T>)>,
}

impl<T: PartialEq + Send + Sync + 'static> Cache<T> {
    /// Starts watching, for as long as the runtime lives.
    pub fn start(watch: Watch, reduce: fn(Value) -> Option<T>) -> Arc<Self> {
        let (objects, departed) = Default::default();
        let state = RwLock::new(State { listing: Listing::Pending, version: 0, objects, departed });
        let cache = Arc::new(Self { watch, reduce, state });
        let watched = Arc::clone(&cache);
        tokio::spawn(supervised(cache.watch.kind.plural, move || Arc::clone(&watched).run()));
        cache
    }

    pub fn listing(&self) -> (Kind, Listing) {
        (self.watch.kind, self.read().listing.clone())
    }

    /// The version that the API server serves.
    pub fn resource(&self) -> ApiResource {
        self.watch.kind.resource(self.read().version)
    }

    pub fn get(&self, key: &Key) -> Option<Arc<T>> {
        self.read().objects.get(key).cloned()
    }

    /// The object, or what it was before a recent deletion.
    pub fn last_known(&self, key: &Key) -> Option<Arc<T>> {
        self.get(key).or_else(|| Some(Arc::clone(&self.read().departed.get(key)?.1)))
    }

    pub fn all(&self) -> Vec<(Key, Arc<T>)> {
        self.read().objects.iter().map(|(key, object)| (key.clone(), Arc::clone(object))).collect()
    }

    pub fn values(&self) -> Vec<Arc<T>> {
        self.read().objects.values().cloned().collect()
    }

    /// The objects of a namespace, or with an empty one of all.
    pub fn in_namespace(&self, namespace: &str) -> Vec<Arc<T>> {
        of_namespace(&self.read().objects, namespace).cloned().collect()
    }

    /// The objects of a namespace that were deleted at most `age` ago, and not made again.
    pub fn departed(&self, namespace: &str, age: Duration) -> Vec<Arc<T>> {
        let state = self.read();
        let recent = of_namespace(&state.departed, namespace).filter(|(at, _)| at.elapsed() <= age);
        recent.map(|(_, object)| Arc::clone(object)).collect()
    }

    /// Takes an object that we have just made, unless the watch was faster.
    pub fn put_new(&self, object: DynamicObject) {
        if let (key, Some(reduced)) = self.reduced(object) {
            self.write().objects.entry(key).or_insert(reduced);
        }
    }

    pub fn namespace(&self) -> Option<&str> {
        self.watch.namespace.as_deref()
    }

    /// Takes the answer to our own write, so that nobody acts on the version before it. The watch
    /// may have been faster, and have brought something later still.
    pub fn put_unless_newer(&self, object: DynamicObject, is_newer: impl Fn(&T) -> bool) {
        if let (key, Some(reduced)) = self.reduced(object)
            && let Some(cached) = self.write().objects.get_mut(&key).filter(|old| !is_newer(old))
        {
            *cached = reduced;
        }
    }

    async fn run(self: Arc<Self>) {
        loop {
            let Kind { group, plural, versions, .. } = self.watch.kind;
            let mut why = format!("the CRD {plural}.{group} is not installed");
            for version in 0..versions.len() {
                if self.follow(version).await.is_forbidden() {
                    why = format!("RBAC forbids watching {plural}");
                    break;
                }
            }
            if self.read().listing != Listing::Unavailable(why.clone()) {
                tracing::info!(namespace = self.watch.namespace, "not watching {plural}: {why}");
                self.replace(BTreeMap::new(), Listing::Unavailable(why), 0);
            }
            tokio::time::sleep(WHILE_UNAVAILABLE).await;
        }
    }

    /// Follows one version through passing faults, until the server refuses it.
    async fn follow(&self, version: usize) -> Box<kube::core::Status> {
        let Watch { client, kind, namespace, selector, .. } = &self.watch;
        let api: Api<DynamicObject> = match namespace {
            Some(namespace) => {
                Api::namespaced_with(client.clone(), namespace, &kind.resource(version))
            }
            None => Api::all_with(client.clone(), &kind.resource(version)),
        };
        let config = watcher::Config { label_selector: selector.clone(), ..Default::default() };
        let start = || watcher(api.clone(), config.clone().page_size(PAGE_SIZE)).boxed();
        let mut events = start();
        let mut listed = BTreeMap::new();
        let mut backoff = Backoff::default();
        loop {
            match events.next().await.expect("a watcher never ends") {
                Ok(Event::Init) => listed.clear(),
                Ok(Event::InitApply(object)) => {
                    let (key, reduced) = self.reduced(object);
                    listed.extend(reduced.map(|reduced| (key, reduced)));
                }
                Ok(Event::InitDone) => {
                    self.replace(std::mem::take(&mut listed), Listing::Served, version);
                    backoff = Backoff::default();
                }
                Ok(Event::Apply(object)) => {
                    let (key, reduced) = self.reduced(object);
                    self.set(key, reduced);
                    backoff = Backoff::default();
                }
                Ok(Event::Delete(object)) => self.set(self.reduced(object).0, None),
                Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))
                    if matches!(status.code, 403 | 404) =>
                {
                    return status;
                }
                // A server that is starting refuses what it will serve in a moment, so a refused
                // watch keeps the objects, and only the list after the pause is believed.
                Err(error) => {
                    tracing::warn!(%error, "watching {} failed; retrying", kind.plural);
                    tokio::time::sleep(backoff.pause()).await;
                    if let watcher::Error::WatchStartFailed(kube::Error::Api(_)) = error {
                        events = start();
                    }
                }
            }
        }
    }

    fn reduced(&self, mut object: DynamicObject) -> (Key, Option<Arc<T>>) {
        let metadata = &object.metadata;
        let key = Key {
            namespace: metadata.namespace.clone().unwrap_or_default(),
            name: metadata.name.clone().unwrap_or_default(),
        };
        // The items of a list of built-in objects do not say what they are.
        object.types.get_or_insert_with(|| {
            let ApiResource { api_version, kind, .. } = self.resource();
            TypeMeta { api_version, kind }
        });
        if let Some(annotations) = &mut object.metadata.annotations {
            annotations.remove("kubectl.kubernetes.io/last-applied-configuration");
        }
        (key, serde_json::to_value(object).ok().and_then(self.reduce).map(Arc::new))
    }

    fn set(&self, key: Key, object: Option<Arc<T>>) {
        let mut state = self.write();
        let old = match &object {
            Some(object) => state.objects.insert(key.clone(), Arc::clone(object)),
            None => state.objects.remove(&key),
        };
        if old == object {
            return;
        }
        match old.filter(|_| object.is_none()) {
            Some(old) => state.bury([(key.clone(), old)], self.watch.linger),
            None => drop(state.departed.remove(&key)),
        }
        drop(state);
        self.announce(Some(key));
    }

    fn replace(&self, objects: BTreeMap<Key, Arc<T>>, listing: Listing, version: usize) {
        let mut state = self.write();
        state.departed.retain(|key, _| !objects.contains_key(key));
        let mut gone = std::mem::replace(&mut state.objects, objects);
        gone.retain(|key, _| !state.objects.contains_key(key));
        state.bury(gone, self.watch.linger);
        (state.listing, state.version) = (listing, version);
        drop(state);
        self.announce(None);
    }

    fn announce(&self, key: Option<Key>) {
        if let Some(changes) = &self.watch.changes {
            // On a standby there may be nobody to tell.
            let _ = changes.send(Change { kind: self.watch.kind.name, key });
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, State<T>> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, State<T>> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> State<T> {
    fn bury(&mut self, objects: impl IntoIterator<Item = (Key, Arc<T>)>, linger: Duration) {
        let now = Instant::now();
        self.departed.extend(objects.into_iter().map(|(key, object)| (key, (now, object))));
        self.departed.retain(|_, (at, _)| now - *at < linger);
    }
}

fn of_namespace<'a, V>(
    map: &'a BTreeMap<Key, V>,
    namespace: &'a str,
) -> impl Iterator<Item = &'a V> {
    let from_first = map.range(Key::new(namespace, "")..);
    from_first
        .take_while(move |(key, _)| namespace.is_empty() || key.namespace == namespace)
        .map(|(_, value)| value)
}
