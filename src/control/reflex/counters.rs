//! Sorts the counters of the last few seconds by service, by locality of the callers, and by pool.

use foldhash::HashMap;

use super::census::Census;
use super::moment::Moment;
use crate::control::capacity::service::ServiceModel;
use crate::telemetry::{Count, Origin, Recent, Series, Signal};

/// One service's counts, each for every second of a [`Recent`].
#[derive(Debug, Clone)]
pub struct Counters<'a> {
    pub recent: &'a Recent,
    /// For each locality of callers, its calls as it saw them.
    pub calls: Vec<Tally>,
    pub pools: Vec<PoolCounters>,
}

#[derive(Debug, Clone, Default)]
pub struct PoolCounters {
    /// Its requests, as it saw them.
    pub served: Tally,
    /// The same as callers saw them, where they say which pod they called.
    pub answered: Tally,
    /// The calls that it made to serve them.
    pub onward: Tally,
}

/// Some series, added up.
#[derive(Debug, Clone, Default)]
pub struct Tally {
    counts: Vec<Count>,
    is_of_spans: bool,
}

impl Tally {
    fn add(&mut self, series: &Series) {
        self.counts.resize(series.counts.len().max(self.counts.len()), Count::default());
        self.counts.iter_mut().zip(&series.counts).for_each(|(sum, &count)| *sum += count);
        self.is_of_spans |= series.signal == Signal::Span;
    }

    /// Whether anything was reported.
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    /// The sum over some seconds, by their positions.
    pub fn over(&self, seconds: std::ops::Range<usize>) -> Count {
        self.counts.iter().take(seconds.end).skip(seconds.start).sum()
    }

    /// How many requests began for each that ended just before the second `end`. Under overload each
    /// takes longer than the last: if that grows by g a second, those that end a second apart began
    /// 1 − g apart.
    pub fn begun_per_ended(&self, end: usize) -> f64 {
        const SURE: f64 = 3.0;
        const MOST_GROWTH: f64 = 0.5;
        // Durations are taken to deviate by as much as their mean.
        let duration = |second: usize| {
            let count = self.counts.get(second).filter(|count| count.requests > 0)?;
            let (requests, mean) =
                (f64::from(count.requests), count.seconds / f64::from(count.requests));
            Some((mean, mean / requests.sqrt()))
        };
        let growth = [1, 2, 4].into_iter().find_map(|seconds| {
            let ((then, first), (now, last)) =
                (duration(end.checked_sub(seconds + 1)?)?, duration(end - 1)?);
            (now - then > SURE * first.hypot(last)).then(|| (now - then) / seconds as f64)
        });
        1.0 / (1.0 - growth.unwrap_or(0.0).min(MOST_GROWTH))
    }
}

impl<'a> Counters<'a> {
    /// The counters of each of `services`.
    pub fn of(
        services: &[ServiceModel],
        recent: &'a Recent,
        census: &Census,
        moment: &Moment,
    ) -> Vec<Self> {
        let blank = |service: &ServiceModel| Self {
            recent,
            calls: vec![Tally::default(); service.callers.len()],
            pools: vec![PoolCounters::default(); service.pools.len()],
        };
        let mut all: Vec<Self> = services.iter().map(blank).collect();
        let index = Index::new(services, census, moment.namespace);
        for served in &recent.served {
            if let Some((service, pool)) = index.pool(&served.pod) {
                all[service].pools[pool].served.add(&served.series);
            }
        }
        for sent in &recent.sent {
            if let Some((service, pool)) = index.pool(&sent.caller) {
                all[service].pools[pool].onward.add(&sent.series);
            }
            let Some(&service) = index.by_host.get(&*sent.host) else { continue };
            let place = census.place(&sent.caller);
            if let Some(callers) =
                services[service].callers.iter().position(|callers| callers.locality == place)
            {
                all[service].calls[callers].add(&sent.series);
            }
            if !sent.upstream.is_empty()
                && let Some((service, pool)) =
                    index.pool(&Origin { address: sent.upstream.clone(), ..Origin::default() })
            {
                all[service].pools[pool].answered.add(&sent.series);
            }
        }
        all
    }

    /// The share of the requests that `tally` counts, if spans are sampled at `sampling`.
    pub fn share_counted(&self, tally: &Tally, sampling: f64) -> f64 {
        (self.recent.kept * if tally.is_of_spans { sampling } else { 1.0 }).max(1e-9)
    }

    /// The positions of the last `seconds` whole seconds, and of any that follow them.
    pub fn last(&self, seconds: usize) -> std::ops::Range<usize> {
        let Recent { seconds: covered, .. } = self.recent;
        self.recent.whole().saturating_sub(seconds)..(covered.end - covered.start) as usize
    }
}

/// Finds services by host, and pools by pod.
struct Index<'a> {
    services: &'a [ServiceModel],
    census: &'a Census<'a>,
    namespace: &'a str,
    by_host: HashMap<&'a str, usize>,
    /// By the names that Pods and telemetry give their service.
    by_name: HashMap<&'a str, Vec<(usize, usize)>>,
}

impl<'a> Index<'a> {
    fn new(services: &'a [ServiceModel], census: &'a Census<'a>, namespace: &'a str) -> Self {
        let (mut by_host, mut by_name) = (HashMap::default(), HashMap::<_, Vec<_>>::default());
        for (position, service) in
            services.iter().enumerate().filter(|(_, service)| service.fitted.is_some())
        {
            by_host.extend(service.hosts.iter().map(|host| (host.as_str(), position)));
            for (at, pool) in service.pools.iter().enumerate() {
                let names = pool
                    .workload
                    .iter()
                    .map(|workload| &workload.service)
                    .chain([&pool.site.service]);
                names.for_each(|name| {
                    by_name.entry(name.as_str()).or_default().push((position, at))
                });
            }
        }
        Self { services, census, namespace, by_host, by_name }
    }

    fn pool(&self, origin: &Origin) -> Option<(usize, usize)> {
        let (pod, place) = (self.census.pod(origin), self.census.place(origin));
        let written =
            origin.service.strip_suffix(self.namespace).and_then(|name| name.strip_suffix('.'));
        let names = pod
            .map(|pod| pod.service.as_str())
            .into_iter()
            .chain([written.unwrap_or(&origin.service)]);
        names.filter_map(|name| self.by_name.get(name)).flatten().copied().find(
            |&(service, pool)| {
                let pool = &self.services[service].pools[pool];
                pool.site.locality == place
                    && pool
                        .workload
                        .as_ref()
                        .zip(pod)
                        .is_none_or(|(workload, pod)| workload.has(pod))
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What ends in each second at a first-come server that does 80 a second, in 0.15 s each.
    fn ended(arrivals_a_second: u32) -> Tally {
        let mut counts = vec![Count::default(); 20];
        for request in 0..5 * arrivals_a_second {
            let began = f64::from(request) / f64::from(arrivals_a_second);
            let ended = began.max(f64::from(request) / 80.0) + 0.15;
            counts[ended as usize] +=
                Count { requests: 1, seconds: ended - began, ..Count::default() };
        }
        Tally { counts, is_of_spans: false }
    }

    #[test]
    fn growing_durations_give_away_the_arrivals_that_completions_hide() {
        for (arrivals, end) in itertools::iproduct!([60, 108, 140], 3..=5) {
            let tally = ended(arrivals);
            let begun = f64::from(tally.over(end - 1..end).requests) * tally.begun_per_ended(end);
            assert!((begun / f64::from(arrivals) - 1.0).abs() < 0.05, "{begun} for {arrivals}");
        }
    }
}
