//! What all tasks of a replica share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::cluster::Cluster;
use super::counters::Counters;
use super::metrics::Metrics;
use super::settings::{RuleSettings, Settings};
use crate::source::live::Live;

pub struct Context {
    pub settings: Settings,
    pub rules: RuleSettings,
    pub cluster: Cluster,
    pub live: Live,
    pub metrics: Arc<Metrics>,
    /// Bounds the policies that poll and compute at once.
    pub deciding: Arc<Semaphore>,
    /// The latest, while this replica leads.
    pub counters: watch::Sender<Counters>,
    pub started: AtomicBool,
    pub shutdown: CancellationToken,
}
