//! What stands between some telemetry and a good fit, and what to do about it.

use itertools::Itertools;
use serde::Serialize;

use super::chains::{self, Break, Detached, TOLERATED};
use super::traffic::Traffic;
use crate::telemetry::{Kind, Mark, Record, Signal};
use crate::units::{latency, percent};

/// With fewer requests, fewer than ten lie beyond the 95th percentile.
const ENOUGH_REQUESTS: usize = 200;

/// Fewer requests than this prove nothing about the log that they are in.
const TELLING_REQUESTS: usize = 20;

/// Below this median, a millisecond is more than a tenth of a response time.
const FAST_NS: u64 = 10_000_000;

/// A row moves the calls of callers that do not report, too. They may make this share of a
/// service's requests before the model's account of a move is too far off.
pub(crate) const UNREPORTED_SHARE: f64 = 0.2;

/// One thing to know of some telemetry.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Finding {
    /// A fixed word, for programs.
    pub code: &'static str,
    pub problem: String,
    pub remedy: &'static str,
    #[serde(skip)]
    pub bearing: Bearing,
}

/// What a finding means for a decision. Services are positions in the roster.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Bearing {
    /// Nothing, once there are a policy and manifests: it is for them to settle.
    None,
    /// It is worth a warning.
    Noted,
    /// The figures of these services are rough.
    Weakens(Vec<usize>),
    /// Those of these services are wrong, but their failures are real.
    Misleads(Vec<usize>),
    /// Not even the share of their requests that failed can be believed.
    Voids(Vec<usize>),
    /// What the first of each pair waits for at the second would seem to cost it nothing.
    Breaks(Vec<Break>),
}

/// How many of a service's requests are of each sort.
#[derive(Clone, Default)]
struct Requests {
    all: usize,
    logged: usize,
    logged_successes: usize,
    /// The pods whose lines mostly show a success.
    pods_that_succeed: usize,
    fast_and_dithered: usize,
    garbled: usize,
    without_status: usize,
    sharing_an_id: usize,
}

struct Examiner<'a> {
    traffic: &'a Traffic<'a>,
    requests: Vec<Requests>,
}

impl Finding {
    /// All that hold for `traffic`, the gravest first.
    pub fn all(traffic: &Traffic) -> Vec<Self> {
        let examiner = Examiner::new(traffic);
        let checks = [
            Examiner::garbled,
            Examiner::without_status,
            Examiner::errors_only,
            Examiner::shared_ids,
            Examiner::too_few,
            Examiner::no_localities,
            Examiner::not_forwarded,
            Examiner::orphans,
            Examiner::loose,
            Examiner::unreported_callers,
            Examiner::uneven,
            Examiner::whole_milliseconds,
            Examiner::sampled,
            Examiner::probes,
            Examiner::copies,
        ];
        checks.iter().filter_map(|check| check(&examiner)).collect()
    }

    /// The problem and its remedy, to stand inside a sentence.
    pub fn clause(&self) -> String {
        let clause = |sentence: &str| {
            let mut letters = sentence.trim_end_matches('.').chars();
            letters
                .next()
                .into_iter()
                .flat_map(char::to_lowercase)
                .chain(letters)
                .collect::<String>()
        };
        format!("{}; {}", clause(&self.problem), clause(self.remedy))
    }
}

impl<'a> Examiner<'a> {
    fn new(traffic: &'a Traffic<'a>) -> Self {
        let mut requests = vec![Requests::default(); traffic.roster.services.len()];
        let mut successes_less_errors = vec![0_i64; traffic.roster.pods.len()];
        for (position, visit) in traffic.visits.iter().enumerate() {
            let (record, counts) = (visit.record, &mut requests[traffic.service_of(position)]);
            if visit.is_relay() || record.is(Mark::Mirror) {
                continue;
            }
            let is_logged = record.signal == Signal::Log;
            counts.all += 1;
            counts.logged += usize::from(is_logged);
            let is_success =
                !record.failed && !record.is(Mark::Rejected) && !record.is(Mark::Refused);
            counts.logged_successes += usize::from(is_logged && is_success);
            successes_less_errors[visit.pod] += if is_success { 1 } else { -1 };
            counts.fast_and_dithered +=
                usize::from(record.dithered && record.duration_ns < FAST_NS);
            counts.garbled += usize::from(record.is(Mark::Garbled));
            counts.without_status += usize::from(record.is(Mark::NoStatus));
            counts.sharing_an_id += usize::from(record.is(Mark::SharedId));
        }
        for (pod, lead) in traffic.roster.pods.iter().zip(successes_less_errors) {
            requests[pod.service].pods_that_succeed += usize::from(lead > 1);
        }
        Self { traffic, requests }
    }

    fn garbled(&self) -> Option<Finding> {
        let (services, names) = self.those(|r| r.garbled >= 5 && 4 * r.garbled > r.all)?;
        Some(Finding {
            code: "LogFormat",
            problem: format!(
                "Another log format: the durations or statuses of {names} contradict the other \
                 fields of their lines."
            ),
            remedy: "Give the format with --access-log-format, or put Istio's mesh configuration \
                     among the manifests.",
            bearing: Bearing::Voids(services),
        })
    }

    fn without_status(&self) -> Option<Finding> {
        let (services, names) = self.those(|r| 2 * r.without_status > r.all)?;
        Some(Finding {
            code: "NoStatus",
            problem: format!(
                "No status: the lines of {names} have none, so failures cannot be seen."
            ),
            remedy: "Log %RESPONSE_CODE% as response_code, or give the format with \
                     --access-log-format.",
            bearing: Bearing::Misleads(services),
        })
    }

    fn errors_only(&self) -> Option<Finding> {
        // A filter often lets the slowest requests through as well. But where one pod succeeds, it is
        // the others that are down, however few calls their weights leave it.
        let (services, names) = self.those(|r| {
            r.logged >= TELLING_REQUESTS
                && 20 * r.logged_successes < r.logged
                && r.pods_that_succeed == 0
        })?;
        Some(Finding {
            code: "ErrorsOnly",
            problem: format!(
                "Errors only: next to no logged request to {names} succeeded, so the log is \
                 filtered, or the service is down."
            ),
            remedy: "Take the filter off the Telemetry resource's accessLogging, or add a provider \
                     without one.",
            bearing: Bearing::Voids(services),
        })
    }

    fn shared_ids(&self) -> Option<Finding> {
        let (services, names) =
            self.those(|r| r.sharing_an_id as f64 > TOLERATED * r.all as f64)?;
        Some(Finding {
            code: "IdsReused",
            problem: format!(
                "Ids reused: requests to {names} come with the same x-request-id at the same time, \
                 so their calls cannot be told apart."
            ),
            remedy: "Have the client send a new id with each request or none, or let a gateway \
                     replace it.",
            bearing: Bearing::Misleads(services),
        })
    }

    fn too_few(&self) -> Option<Finding> {
        let (services, names) = self.those(|r| (1..ENOUGH_REQUESTS).contains(&r.all))?;
        Some(Finding {
            code: "TooFewRequests",
            problem: format!("Too few requests: under {ENOUGH_REQUESTS} for {names}."),
            remedy: "Collect for longer, raise the sampling, or use access logs, which are complete.",
            bearing: Bearing::Weakens(services),
        })
    }

    fn no_localities(&self) -> Option<Finding> {
        let unplaced = self.traffic.roster.pods.iter().filter(|pod| pod.locality.is_empty());
        let names = self.named(unplaced.map(|pod| pod.service))?;
        Some(Finding {
            code: "NoLocalities",
            problem: format!("No localities: the telemetry does not place the pods of {names}."),
            remedy: "The operator reads Node labels. For files, list the pods under the policy's \
                     `localities`.",
            bearing: Bearing::None,
        })
    }

    fn not_forwarded(&self) -> Option<Finding> {
        let Detached { callers, breaks } = Detached::of(self.traffic);
        let names = self.named(callers)?;
        Some(Finding {
            code: "IdsNotForwarded",
            problem: format!("Ids not forwarded: calls by {names} belong to no request received."),
            remedy: "Copy x-request-id, and traceparent or x-b3-*, from each request to the calls \
                     that it makes.",
            bearing: Bearing::Breaks(breaks),
        })
    }

    fn orphans(&self) -> Option<Finding> {
        let (mut traces, mut orphaned, mut ids) = (0.0, 0.0, Vec::new());
        for trace in self.traffic.window.traces() {
            ids.clear();
            ids.extend(trace.iter().map(|record| record.id));
            ids.sort_unstable();
            let is_orphan = |r: &Record| r.parent != 0 && ids.binary_search(&r.parent).is_err();
            orphaned += f64::from(trace.iter().any(is_orphan));
            traces += 1.0;
        }
        (orphaned > TOLERATED * traces).then(|| Finding {
            code: "Orphans",
            problem: format!(
                "Orphans: {} of traces have a span whose parent is missing.",
                percent(orphaned / traces)
            ),
            remedy: "Export the spans of every service, and whole traces rather than a stretch of time.",
            bearing: Bearing::Noted,
        })
    }

    fn loose(&self) -> Option<Finding> {
        let mut breaks = chains::loose(self.traffic);
        let is_telling = |&(from, _): &Break| self.requests[from].all >= TELLING_REQUESTS;
        breaks.retain(is_telling);
        let from = self.named(breaks.iter().map(|&(from, _)| from))?;
        let to = self.named(breaks.iter().map(|&(_, to)| to))?;
        Some(Finding {
            code: "BrokenChain",
            problem: format!(
                "Broken chain: a step is missing between the requests to {from} and the work of {to}."
            ),
            remedy: "Collect what every service in between reports, of the requests that it gets \
                     and of its calls.",
            bearing: Bearing::Breaks(breaks),
        })
    }

    fn unreported_callers(&self) -> Option<Finding> {
        let services = chains::unreported(self.traffic, |_| false).into_iter();
        // Where no caller reports, the service is the entry as far as anyone can tell.
        let partly =
            services.positions(|callers| callers.is_partial && callers.share > UNREPORTED_SHARE);
        let services = partly.filter(|&at| self.requests[at].all >= TELLING_REQUESTS).collect_vec();
        let names = self.named(services.iter().copied())?;
        Some(Finding {
            code: "CallersMissing",
            problem: format!(
                "Callers missing: many requests to {names} come from pods that report no call."
            ),
            remedy: "Collect the telemetry of every caller, in whichever namespace it runs.",
            bearing: Bearing::Weakens(services),
        })
    }

    fn uneven(&self) -> Option<Finding> {
        let whole = latency(self.traffic.window.untrimmed_ns? as f64 * 1e-9);
        Some(Finding {
            code: "UnevenLogs",
            problem: format!(
                "Uneven logs: the pods' logs cover different parts of {whole}, and only the time \
                 that all of them cover is read."
            ),
            remedy: "Use --tail=-1 with a --since so short that no log was rotated.",
            bearing: Bearing::Noted,
        })
    }

    fn whole_milliseconds(&self) -> Option<Finding> {
        let (services, names) = self.those(|r| r.all > 0 && 2 * r.fast_and_dithered >= r.all)?;
        Some(Finding {
            code: "WholeMilliseconds",
            problem: format!("Whole milliseconds: too coarse for the response times of {names}."),
            remedy: "Add duration_us: %COMMON_DURATION(DS_RX_BEG:DS_TX_END:us)% to a JSON or OTLP log.",
            bearing: Bearing::Weakens(services),
        })
    }

    fn sampled(&self) -> Option<Finding> {
        let mut records = self.traffic.window.records.iter();
        records.any(|record| record.signal == Signal::Span).then(|| Finding {
            code: "MaybeSampled",
            problem:
                "Spans may be a sample (1% by Istio's default), and these rates are the sample's."
                    .into(),
            remedy: "Unless every request is traced, set the policy's `telemetry.samplingPercent`.",
            bearing: Bearing::None,
        })
    }

    fn probes(&self) -> Option<Finding> {
        let (count, names) = self.marked(Mark::Probe)?;
        Some(Finding {
            code: "Probes",
            problem: format!("Probes: {count} health checks and scrapes of {names} are left out."),
            remedy: "Nothing needs doing, unless users call those paths.",
            bearing: Bearing::Noted,
        })
    }

    fn copies(&self) -> Option<Finding> {
        let (count, names) = self.marked(Mark::Mirror)?;
        Some(Finding {
            code: "Mirrored",
            problem: format!(
                "Mirrored: {count} requests to {names} are copies, which load their pods but count \
                 in no objective and no share."
            ),
            remedy: "Nothing needs doing.",
            bearing: Bearing::Noted,
        })
    }

    /// How many requests received have `mark`, and by which services.
    fn marked(&self, mark: Mark) -> Option<(usize, String)> {
        let Traffic { window, roster, .. } = self.traffic;
        let marked = window.records.iter().filter(|r| r.is(mark) && r.kind == Kind::Server);
        let counts = marked.map(|r| roster.pods[roster.pod_of(r.reporter)].service).counts();
        Some((counts.values().sum(), self.named(counts.into_keys())?))
    }

    /// The services whose requests pass `test`, and their names. `None` if there are none.
    fn those(&self, test: impl Fn(&Requests) -> bool) -> Option<(Vec<usize>, String)> {
        let services = self.requests.iter().positions(test).collect_vec();
        self.named(services.iter().copied()).map(|names| (services, names))
    }

    fn named(&self, services: impl IntoIterator<Item = usize>) -> Option<String> {
        let names = services.into_iter().map(|service| self.traffic.roster.services[service]);
        match &names.sorted().dedup().collect_vec()[..] {
            [] => None,
            few @ ([_] | [_, _] | [_, _, _]) => Some(few.join(", ")),
            [first, second, rest @ ..] => {
                Some(format!("{first}, {second} and {} more", rest.len()))
            }
        }
    }
}
