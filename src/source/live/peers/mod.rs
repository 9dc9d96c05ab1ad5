//! The other replicas, each of which receives a part of the telemetry.
//!
//! The records of one trace may be spread over all of them, and only some show that it passes
//! through a namespace. So the leader asks twice: first which traces do, then for all of those.

mod endpoint;
mod roster;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use http::StatusCode;
use http::header::AUTHORIZATION;
use itertools::Itertools;
use reqwest::Client;
use serde::de::DeserializeOwned;

use super::client::{self, QueryError};
use super::counters::{Counters, Reading};
use super::error::StartError;
use super::runtime::{blocking, lock, now_ns};
use super::secrets::PeerTokens;
use super::settings::Settings;
use super::store::{Offer, Order, Query, Store};
use crate::telemetry::Window;
use endpoint::{Endpoint, encode};
pub use roster::Instance;
use roster::Roster;

/// How long a replica may take to say who it is.
const HELLO_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a replica may take to hand over its counters. The reflex waits for them.
const COUNTERS_TIMEOUT: Duration = Duration::from_secs(1);

/// Another replica, as it was when it made its offer.
pub type Peer = (SocketAddr, Instance);

pub struct Peers {
    own: Instance,
    tokens: Arc<PeerTokens>,
    named: Vec<String>,
    port: u16,
    tls_name: Option<String>,
    ca_file: Option<PathBuf>,
    timeout: Duration,
    max_bytes: usize,
    pods: Mutex<Vec<IpAddr>>,
    roster: Mutex<Roster>,
    clients: Mutex<BTreeMap<SocketAddr, Client>>,
    /// The counters that each last handed over, so that it need send only what has changed.
    readings: Mutex<BTreeMap<SocketAddr, (Instance, Reading)>>,
}

impl Peers {
    /// `None` if this process works alone.
    pub fn new(settings: &Settings, own: Instance) -> Result<Option<Self>, StartError> {
        let Some(token_file) = &settings.peer_token_file else { return Ok(None) };
        let has_port =
            |peer: &&String| peer.rsplit_once(':').is_some_and(|(_, p)| p.parse::<u16>().is_ok());
        if let Some(peer) = settings.peers.iter().find(|peer| !has_port(peer)) {
            let problem = format!("{peer} is not HOST:PORT");
            return Err(StartError::Flag { flag: "--peer".into(), problem });
        }
        settings.peer_ca_file.as_deref().map(super::secrets::certificates).transpose()?;
        Ok(Some(Self {
            own,
            tokens: Arc::new(PeerTokens::open(token_file)?),
            named: settings.peers.clone(),
            port: settings.peer_port,
            tls_name: settings.peer_tls_name.clone(),
            ca_file: settings.peer_ca_file.clone(),
            timeout: settings.poll_timeout,
            // A full store, with its names.
            max_bytes: settings.max_records * 128 + (64 << 20),
            pods: Mutex::default(),
            roster: Mutex::default(),
            clients: Mutex::default(),
            readings: Mutex::default(),
        }))
    }

    /// What this replica serves to the others.
    pub fn router(&self, store: Arc<Mutex<Store>>, counters: Arc<Mutex<Counters>>) -> axum::Router {
        let tokens = Arc::clone(&self.tokens);
        Endpoint { instance: self.own, store, counters, tokens, max_bytes: self.max_bytes }.router()
    }

    pub fn set_pods(&self, addresses: Vec<IpAddr>) {
        *lock(&self.pods) = addresses;
    }

    /// How many others answered last time.
    pub fn count(&self) -> usize {
        lock(&self.roster).others(self.own.id)
    }

    /// Asks every replica who it is. Called once a second.
    pub async fn call_roll(&self) {
        let (mut addresses, _) = self.listed().await;
        addresses.append(&mut lock(&self.roster).addresses());
        let hello = async |&address: &SocketAddr| {
            let reply = self.post(address, endpoint::HELLO, Bytes::new(), HELLO_TIMEOUT).await;
            (address, reply.and_then(|body| parse(&body)).ok())
        };
        let answers = join_all(addresses.iter().map(hello)).await;
        lock(&self.roster).update(&answers, now_ns());
        // A client that failed is made anew, with whatever authority is in the file by then.
        lock(&self.clients)
            .retain(|at, _| answers.iter().any(|(a, said)| a == at && said.is_some()));
    }

    /// The offers of the other replicas, or why some of the period is out of reach.
    pub async fn offers(&self, query: &Query) -> Result<Vec<(Peer, Offer)>, String> {
        let (listed, unresolved) = self.listed().await;
        unresolved.map_or(Ok(()), Err)?;
        let addresses = self.others(&listed);
        let body = Bytes::from(encode(query));
        let ask = async |&address: &SocketAddr| {
            let reply = self.post(address, endpoint::OFFER, body.clone(), self.timeout).await;
            (address, reply.and_then(|body| parse::<(Instance, Offer)>(&body)))
        };
        let mut offers = BTreeMap::new();
        for (address, reply) in join_all(addresses.iter().map(ask)).await {
            match reply {
                Ok((instance, offer)) => {
                    drop(offers.insert(instance.id, ((address, instance), offer)))
                }
                Err(error) if listed.contains(&address) => return Err(silent(address, &error)),
                Err(_) => {}
            }
        }
        offers.remove(&self.own.id);
        let present: Vec<Peer> = offers.values().map(|(peer, _)| *peer).collect();
        let gap = lock(&self.roster).gap(&query.period, &present, self.own.id);
        gap.map_or(Ok(offers.into_values().collect()), Err)
    }

    /// The records that a replica holds of the traces ordered.
    pub async fn records(
        &self,
        (address, instance): Peer,
        order: &Order,
    ) -> Result<Window, String> {
        let path = format!("{}/{}", endpoint::RECORDS, instance.id);
        let reply = self.post(address, &path, encode(order).into(), self.timeout).await;
        let unpack = || Window::unpack(&reply?).map_err(|_| QueryError::Unexpected("a window"));
        blocking(unpack).await.map_err(|error| silent(address, &error))
    }

    /// Adds the counters of the other replicas to `readings`. Tells why some that were counted in
    /// `period` are missing, if they are.
    pub async fn counters(
        &self,
        period: &Range<u64>,
        readings: &mut Vec<Reading>,
    ) -> Option<String> {
        let (listed, mut gap) = self.listed().await;
        let before = lock(&self.readings).clone();
        let ask = async |&address: &SocketAddr| {
            let known = before.get(&address).map(|(instance, had)| (instance.id, had.versions()));
            let body = encode(&known).into();
            let reply = self.post(address, endpoint::COUNTERS, body, COUNTERS_TIMEOUT).await;
            (address, blocking(|| parse::<(Instance, Reading)>(&reply?)).await)
        };
        let mut answers = BTreeMap::new();
        for (address, reply) in join_all(self.others(&listed).iter().map(ask)).await {
            match reply {
                Ok((instance, mut reading)) => {
                    if let Some((_, had)) = before.get(&address).filter(|had| had.0 == instance) {
                        reading.fill_from(had);
                    }
                    answers.insert(address, (instance, reading));
                }
                Err(error) if listed.contains(&address) => gap = Some(silent(address, &error)),
                Err(_) => {}
            }
        }
        // One replica may answer at two addresses.
        let others = answers.values().unique_by(|(instance, _)| instance.id);
        let others = others.filter(|(instance, _)| *instance != self.own);
        readings.extend(others.map(|(_, reading)| reading.clone()));
        let present: Vec<Peer> =
            answers.iter().map(|(at, (instance, _))| (*at, *instance)).collect();
        *lock(&self.readings) = answers;
        gap.or_else(|| lock(&self.roster).gap(period, &present, self.own.id))
    }

    /// Whom to ask: those `listed` and those that answered the last roll call, less this replica.
    fn others(&self, listed: &BTreeSet<SocketAddr>) -> BTreeSet<SocketAddr> {
        let roster = lock(&self.roster);
        let mut addresses = listed | &roster.addresses();
        if let Some(own) = roster.address_of(self.own.id) {
            addresses.remove(&own);
        }
        addresses
    }

    /// The addresses that should answer now, and why some are not known, if so.
    async fn listed(&self) -> (BTreeSet<SocketAddr>, Option<String>) {
        let mut addresses: BTreeSet<_> =
            lock(&self.pods).iter().map(|&ip| SocketAddr::new(ip, self.port)).collect();
        let mut unresolved = None;
        for name in &self.named {
            match tokio::time::timeout(HELLO_TIMEOUT, tokio::net::lookup_host(name)).await {
                Ok(Ok(found)) => addresses.extend(found),
                _ => unresolved = Some(format!("the replicas at {name} cannot be looked up")),
            }
        }
        (addresses, unresolved)
    }

    async fn post(
        &self,
        address: SocketAddr,
        path: &str,
        body: Bytes,
        timeout: Duration,
    ) -> Result<Vec<u8>, QueryError> {
        let url = match &self.tls_name {
            Some(name) => format!("https://{name}:{}{path}", address.port()),
            None => format!("http://{address}{path}"),
        };
        for token in self.tokens.all() {
            let request = self.client(address)?.post(&url).timeout(timeout).body(body.clone());
            match client::send(request.header(AUTHORIZATION, token), self.max_bytes).await? {
                (StatusCode::OK, body) => return Ok(body),
                (StatusCode::UNAUTHORIZED, _) => {}
                (status, _) => return Err(QueryError::Status(status)),
            }
        }
        Err(QueryError::Status(StatusCode::UNAUTHORIZED))
    }

    /// All replicas share the name in the certificate, so each has a client that resolves it its way.
    fn client(&self, address: SocketAddr) -> Result<Client, QueryError> {
        if let Some(client) = lock(&self.clients).get(&address) {
            return Ok(client.clone());
        }
        let client =
            client::builder(self.tls_name.is_some(), self.ca_file.as_deref(), self.timeout)
                .map_err(|error| QueryError::Transport(error.to_string()))?
                .resolve(self.tls_name.as_deref().unwrap_or_default(), address)
                .connect_timeout(HELLO_TIMEOUT)
                .no_proxy()
                .build()?;
        lock(&self.clients).insert(address, client.clone());
        Ok(client)
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, QueryError> {
    postcard::from_bytes(body).map_err(|_| QueryError::Unexpected("that of a replica"))
}

fn silent(address: SocketAddr, error: &QueryError) -> String {
    format!("the replica at {address} did not hand over its telemetry: {error}")
}
