//! One window, put together from this process, its peers and the servers that we poll.

use std::ops::Deref;
use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::peers::Peers;
use super::poll::{self, Backend, TraceStore};
use super::runtime::{blocking, lock};
use super::store::{Order, Query, Store};
use super::visibility;
use crate::telemetry::{Signal, Skip, Window};

/// A window, with its share of the memory that windows may take. Others wait until it is dropped.
pub struct Gathered {
    pub(super) window: Window,
    _room: Option<OwnedSemaphorePermit>,
}

impl Deref for Gathered {
    type Target = Window;

    fn deref(&self) -> &Window {
        &self.window
    }
}

/// A window so far, and the first reason to distrust it.
struct Gathering {
    window: Window,
    gap: Option<String>,
    max_records: usize,
}

impl Gathering {
    /// Adds a part, or notes why it is missing.
    async fn add(mut self, part: Result<Window, String>) -> Self {
        blocking(move || {
            match part {
                Ok(part) => self.window.absorb(&part),
                Err(gap) => self.distrust(gap),
            }
            self.window.thin_to_fit(self.max_records);
            self
        })
        .await
    }

    fn distrust(&mut self, gap: String) {
        self.gap.get_or_insert(gap);
    }

    fn finish(mut self, query: &Query) -> Window {
        if self.window.tally.count(Skip::TooManyNames) > 0 {
            self.distrust("records were lost to the limit on distinct pods and hosts".into());
        }
        self.window.period = Some(query.period.clone());
        self.window.assemble();
        let mut window = visibility::narrow(&self.window, &query.namespace, &query.period);
        window.gap = self.gap;
        window
    }
}

/// Everything that holds a part of a window.
pub struct Gatherer {
    pub store: Arc<Mutex<Store>>,
    pub peers: Option<Peers>,
    pub trace_stores: Vec<TraceStore>,
    pub prometheus: Option<Backend>,
    /// The earliest start of a period that this process has seen all of.
    pub complete_since: u64,
    pub max_records: usize,
    /// A permit for each record of the windows that are being gathered or decided on.
    pub room: Arc<Semaphore>,
}

impl Gatherer {
    pub async fn gather(&self, query: Query, services: &[String]) -> Gathered {
        let mut polled = Vec::new();
        for server in &self.trace_stores {
            polled.push(server.read(&query, services).await);
        }
        // Polling waits on others, so only what follows takes up room.
        let room = Arc::clone(&self.room).acquire_many_owned(self.max_records as u32).await;
        let mut gathering = self.received(&query).await;
        for part in polled {
            gathering = gathering.add(part).await;
        }
        let asked = query.clone();
        let mut window = blocking(move || gathering.finish(&asked)).await;
        let held = window.records.len().min(self.max_records);
        let room = room.ok().and_then(|mut whole| whole.split(held));
        self.add_true_rates(&query, &mut window).await;
        self.add_cpu_use(&query, &mut window).await;
        Gathered { window, _room: room }
    }

    /// What was pushed to any replica.
    async fn received(&self, query: &Query) -> Gathering {
        let max_records = self.max_records;
        let mut gathering = Gathering { window: Window::default(), gap: None, max_records };
        if query.period.start < self.complete_since {
            gathering.distrust("the operator started after the window began".into());
        }
        let (view, asked) = (lock(&self.store).view(&query.period), query.clone());
        let own = blocking(move || view.offer(&asked)).await;
        let others = match &self.peers {
            Some(peers) => peers.offers(query).await,
            None => Ok(Vec::new()),
        };
        let others = others.map_err(|gap| gathering.distrust(gap)).unwrap_or_default();
        let (holders, mut offers): (Vec<_>, Vec<_>) = others.into_iter().unzip();
        offers.push(own);
        offers
            .iter_mut()
            .filter_map(|offer| offer.gap.take())
            .for_each(|gap| gathering.distrust(gap));

        let (view, asked) = (lock(&self.store).view(&query.period), query.clone());
        let order;
        (order, gathering.window) = blocking(move || {
            let order = Order::of(asked, offers, max_records);
            let own = view.deliver(&order);
            (order, own)
        })
        .await;
        for (peers, holder) in self.peers.iter().cycle().zip(holders) {
            gathering = gathering.add(peers.records(holder, &order).await).await;
        }
        gathering
    }

    /// A window is whole without it, so it is not waited for long.
    async fn add_cpu_use(&self, query: &Query, window: &mut Window) {
        const PATIENCE: std::time::Duration = std::time::Duration::from_secs(3);
        let is_of_use = window.gap.is_none() && !window.records.is_empty();
        let Some(prometheus) = self.prometheus.as_ref().filter(|_| is_of_use) else { return };
        match tokio::time::timeout(PATIENCE, poll::cpu_use(prometheus, query)).await {
            Ok(Ok(used)) => window.cpu_use = used,
            Ok(Err(error)) => tracing::debug!(%error, "Prometheus gave no CPU use"),
            Err(_) => tracing::debug!("Prometheus gave no CPU use in time"),
        }
    }

    async fn add_true_rates(&self, query: &Query, window: &mut Window) {
        let is_sampled = || window.records.iter().any(|record| record.signal == Signal::Span);
        let Some(prometheus) = self.prometheus.as_ref().filter(|_| is_sampled()) else { return };
        match poll::true_rates(prometheus, query).await {
            Ok(rates) => window.true_rates = rates,
            // Falling back on the configured sampling could look like a change in load.
            Err(error) => {
                window.gap.get_or_insert(format!("Prometheus gave no request rates: {error}"));
            }
        }
    }
}
