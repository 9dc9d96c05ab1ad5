//! One window, put together from this process, its peers and the servers that we poll.

use std::sync::Arc;

use super::store::{Order, Query};
use super::{Live, blocking, lock, poll, visibility};
use crate::telemetry::{Signal, Skip, Window};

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

impl Live {
    pub(super) async fn gather(&self, query: Query, services: &[String]) -> Window {
        let mut polled = Vec::new();
        for server in &self.0.trace_stores {
            polled.push(server.read(&query, services).await);
        }
        // Polling waits on others, so only what follows takes one of the turns that bound memory.
        let turn = self.0.turns.acquire().await;
        let mut gathering = self.received(&query).await;
        for part in polled {
            gathering = gathering.add(part).await;
        }
        let asked = query.clone();
        let mut window = blocking(move || gathering.finish(&asked)).await;
        drop(turn);
        self.add_true_rates(&query, &mut window).await;
        window
    }

    /// What was pushed to any replica.
    async fn received(&self, query: &Query) -> Gathering {
        let max_records = self.0.max_records;
        let mut gathering = Gathering { window: Window::default(), gap: None, max_records };
        if query.period.start < self.complete_since() {
            gathering.distrust("the operator started after the window began".into());
        }
        let (store, asked) = (Arc::clone(&self.0.store), query.clone());
        let own = blocking(move || lock(&store).offer(&asked)).await;
        let others = match &self.0.peers {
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

        let (store, asked) = (Arc::clone(&self.0.store), query.clone());
        let order;
        (order, gathering.window) = blocking(move || {
            let order = Order::of(asked, offers, max_records);
            let own = lock(&store).deliver(&order);
            (order, own)
        })
        .await;
        for (peers, holder) in self.0.peers.iter().cycle().zip(holders) {
            gathering = gathering.add(peers.records(holder, &order).await).await;
        }
        gathering
    }

    async fn add_true_rates(&self, query: &Query, window: &mut Window) {
        let Some(prometheus) = &self.0.prometheus else { return };
        match poll::true_rates(prometheus, query).await {
            Ok(rates) => window.true_rates = rates,
            // Falling back on the configured sampling could look like a change in load.
            Err(error) if window.records.iter().any(|record| record.signal == Signal::Span) => {
                window.gap.get_or_insert(format!("Prometheus gave no request rates: {error}"));
            }
            Err(error) => tracing::warn!(%error, "Prometheus gave no request rates"),
        }
    }
}
