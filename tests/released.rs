//! Every item of release 0.1.0, and every field and variant that a program could spell out. If this
//! does not compile, neither does somebody's program: see `src/compat/`.
//!
//! There is nothing to run. Each pattern is exhaustive, so one more field or variant is an error too.

#![allow(dead_code, unused_imports, reason = "naming an item is the test")]

macro_rules! fields {
    ($name:ident $(<$scalar:ty>)?: $($field:ident),*) => {
        const _: fn($name$(<$scalar>)?) = |$name { $($field: _),* }| {};
    };
}

macro_rules! variants {
    ($name:ident $(<$scalar:ty>)?: $($variant:ident),*) => {
        const _: fn($name$(<$scalar>)?) = |value| match value {
            $($name::$variant { .. } => {})*
        };
    };
}

mod advice {
    use fluidlb::advice::OutOfRange;
}

mod advice_chain {
    use fluidlb::advice::chain::{Chain, Rival};

    variants!(Rival: Random, TwoChoices, IdleQueue);
}

mod advice_hedge {
    use fluidlb::advice::hedge::{Cloned, Copied, Delays, Demand, Service, Shape, Speculation};

    fields!(Cloned: copies, utilisation, divides, to_all, shortest_queue, bound);
    fields!(Copied: service, work, copies);
    fields!(Delays: arrival, cancellation);
    variants!(Shape: Constant, Uniform, Exponential, Weibull, Pareto, Dolly);
    fields!(Speculation: copies, load_factor, response);
}

mod advice_pool {
    use fluidlb::advice::pool::Pool;
}

mod advice_replicas {
    use fluidlb::advice::replicas::{Advice, Options, PoolAdvice, advise};

    fields!(Advice: summary, meets_objectives, pools, weights, cost_per_hour, current_cost_per_hour,
        objectives, warnings);
    fields!(Options: load, survive_locality_loss);
    fields!(PoolAdvice: service, locality, current, advised, utilisation);
}

mod api {
    use fluidlb::api::{
        API_VERSION, BalancingPolicy, BalancingPolicySpec, BalancingPolicyStatus, ComputePrice,
        CostModel, CostModelSpec, DecisionRecord, GROUP, GradientSettings, Interval, Invalid,
        LocalitySpec, Mode, ModelVariant, Objective, ObjectiveStatus, Overwrites, PoolAdvice,
        ReplicaAdvice, Row, ServiceSpec, ShareBound, StepSpec, Strategy, Summary, TargetKind,
        TargetRef, TargetStatus, TelemetrySpec, TransferPrice, definitions,
    };

    fields!(BalancingPolicy: metadata, spec, status);
    fields!(BalancingPolicySpec: mode, suspend, cost_model, window, targets, objectives, step,
        model, telemetry, services, localities, shares);
    fields!(BalancingPolicyStatus: observed_generation, conditions, summary, last_decision, weights,
        objectives, cost_per_hour, predicted_cost_per_hour, even_split_cost_per_hour,
        low_confidence, warnings, replica_advice, history, targets, memory);
    fields!(ComputePrice: locality, service, per_in_flight_hour, per_core_hour,
        per_million_requests, per_replica_hour);
    fields!(CostModel: metadata, spec);
    fields!(CostModelSpec: currency, compute, transfer);
    fields!(DecisionRecord: window_end, records, decision, code, reason, applied);
    fields!(GradientSettings: scale, penalty_weight, steepness, horizon);
    fields!(LocalitySpec: name, pods, cidrs);
    variants!(Mode: Recommend, Apply);
    variants!(ModelVariant: LoadFollowing, Thesis);
    fields!(Objective: name, service, path, operation, percentile, latency, penalty_weight,
        steepness);
    fields!(ObjectiveStatus: name, percentile, limit_seconds, observed_seconds, predicted_seconds,
        cost_per_millisecond_hour);
    fields!(Overwrites: count, manager, last_time);
    fields!(PoolAdvice: service, locality, current, advised);
    fields!(ReplicaAdvice: summary, pools);
    fields!(Row: kind, target, from, to);
    fields!(ServiceSpec: name, cores, workers);
    fields!(ShareBound: target, from, to, min, max);
    fields!(StepSpec: strategy, max_change, min_weight, gradient);
    variants!(Strategy: TrustRegion, Gradient);
    fields!(Summary: latency, weights, cost, saving);
    variants!(TargetKind: DestinationRule, VirtualService, HttpRoute);
    fields!(TargetRef: kind, name);
    fields!(TargetStatus: kind, name, uid, original, written, overwrites);
    fields!(TelemetrySpec: sampling_percent);
    fields!(TransferPrice: from, to, per_gb);
}

mod cli {
    use fluidlb::cli::main;
}

mod control {
    use fluidlb::control::{
        CallReport, Code, Decision, Memory, MemoryError, ObjectiveReport, OtherReplicas,
        OtherWeights, Outcome, PoolReport, Prediction, Question, Snapshot, Unsure, decide, predict,
        with_gradient,
    };

    fields!(CallReport: from, to, requests_per_second);
    variants!(Code: Cheaper, ProtectingObjective, ObjectiveUnreachable, UnhealthySite, Conforming,
        MoveBackfired, Settled, LowConfidence, NoTelemetry, TooFewRequests, StaleTelemetry,
        IncompleteWindow, MixedWindow, SplitMismatch, UnknownLocality, TargetNotSeen,
        ObjectiveNotSeen, ConflictingBounds, ModelFailed, Suspended);
    variants!(Decision: Hold, Shift, Revert);
    variants!(MemoryError: Newer, Malformed);
    fields!(ObjectiveReport: name, percentile, limit_seconds, observed_seconds,
        observed_mean_seconds, predicted_seconds, mean_seconds, cost_per_millisecond_hour);
    fields!(OtherReplicas: service, pods);
    fields!(OtherWeights: target, from, to);
    fields!(Outcome: decision, code, reason, weights, low_confidence, cost_per_hour,
        predicted_cost_per_hour, even_split_cost_per_hour, objectives, pools, calls, warnings);
    fields!(PoolReport: service, locality, pods, cores, requests_per_second, utilisation);
    fields!(Prediction: cost_per_hour, observed_cost_per_hour, replica_cost_per_hour, objectives,
        pools, bottleneck, warnings);
    fields!(Question: load, weights, replicas, round_trips);
    fields!(Snapshot: namespace, policy, prices, targets, pods, window);
}

mod demo {
    use fluidlb::demo::{
        Balancer, Baseline, Figures, Measured, Phase, PhaseScore, Reference, Round, Run,
        SETTLED_WINDOWS, Scenario, ScenarioError, Score, pods, targets,
    };

    variants!(Balancer: Controller, Baseline);
    variants!(Baseline: Even, LocalFirst, PodCount, Waterfall, Ewma, LeastRequest);
    fields!(Figures: cost_per_hour, reference, saving, misses, error_share, movement);
    fields!(Measured: cost_per_hour, replica_cost_per_hour, percentile_seconds, error_share,
        missed);
    fields!(Phase: name, windows, changes, after, ramp, reference, cost_model, prices);
    fields!(PhaseScore: name, figures, recovery_windows, worst_recovery_windows);
    fields!(Reference: even_split, best);
    fields!(Round: phase, weights, splits, measured, outcome);
    fields!(Run: scenario, rounds);
    fields!(Scenario: name, description, world, policy, prices, targets, phases);
    variants!(ScenarioError: Manifest, World, Invalid);
    fields!(Score: balancer, setting, overall, phases);
}

mod demo_search {
    use fluidlb::demo::search::{DEFAULT_EFFORT, Staffing, Stage, Trial};

    fields!(Staffing: service, locality, pods);
    fields!(Trial: weights, measured);
}

mod fit {
    use fluidlb::fit::{
        BranchFacts, Capacity, Clients, Coverage, EntryFacts, Estimate, Experience, Fit, FitError,
        Leg, LinkFacts, Measured, Origin, Placement, PoolFacts, Response, Roster, Scope,
        ScopeFacts, SeenPod, ServiceProfile, Setup, Site, Traffic, Visit, fit, service_profile,
    };

    fields!(BranchFacts: calls, delay_is_assumed);
    variants!(Capacity: Unknown, Cores, Workers);
    fields!(Clients: count, think);
    fields!(Coverage: period, seconds, sampling, requests, silence, whole_from);
    fields!(EntryFacts: name, service, requests, failures, dispersion);
    fields!(Estimate: value, variance);
    fields!(Fit: application, shares, pools, links, branches, entries, scopes);
    variants!(FitError: NoRequests, UnknownService, NotServed, TooLarge);
    fields!(Leg: caller, callee, record, period, outlives, retried);
    fields!(LinkFacts: from, host, path, unreported);
    fields!(Measured: requests, percentile, mean, noise, window_noise, counting_noise);
    variants!(Origin: Entry, Called, Stray);
    fields!(Placement: locality, variant, capacity);
    fields!(Response: progress, seconds, failed);
    fields!(Scope: service, path, operation);
    fields!(ScopeFacts: nodes, responses);
    fields!(SeenPod: service, name, namespace, address, locality, revision);
    fields!(ServiceProfile: requests_per_second, cores, demands, mean_in_calls, mean_response,
        clients);
    fields!(Setup: placements, families, scopes, extra_sites, round_trips);
    fields!(Site: service, locality, variant);
    fields!(Traffic: window, roster, visits, legs);
    fields!(Visit: record, start_ns, end_ns, failed, pod, origin, depth, legs);
}

mod mesh {
    use fluidlb::mesh::{
        Backend, Bundle, Labels, Malformed, ManifestError, Manifests, Object, Pod, Refusal,
        RefusalReason, Route, Routing, Row, Target,
    };

    fields!(Backend: key, host, subset, labels, weight);
    fields!(Malformed: field, problem);
    variants!(ManifestError: File, Policy);
    fields!(Pod: name, namespace, service, address, locality, cores, labels, ready);
    fields!(Refusal: target, reason, message);
    variants!(RefusalReason: FailoverConfigured, ZoneAwareBalancing, ConsistentHashing,
        WeightsIgnored, WildcardHost, HiddenByPortPolicy, HiddenBySubsetPolicy, HiddenByOlderRule,
        ManagedByFlagger, ManagedByRollouts, NothingToSplit, UnresolvedDestination);
    fields!(Route: name, callers, paths, backends);
    variants!(Routing: Localities, Routes);
    fields!(Target: kind, name, routing);
}

mod model {
    use fluidlb::model::Real;
}

mod model_application {
    use fluidlb::model::application::{
        Application, Arrivals, Branch, Class, Congestion, Discipline, Distributions, Empirical,
        Entry, Grid, Inflow, Latency, Member, Node, Pool, PoolState, Stage, Stationary,
        Variability,
    };

    fields!(Application: pools, classes, nodes, links, branches, entries);
    variants!(Arrivals: Open, Closed);
    fields!(Branch: from, node, delay, bytes);
    fields!(Class: demand, calls, stages, wait_offset);
    fields!(Congestion<f64>: utilisation, excess, affected);
    variants!(Discipline: Sharing, Workers);
    fields!(Entry: arrivals, nodes);
    fields!(Inflow<f64>: offered, family_share, sent_elsewhere);
    fields!(Latency<f64>: percentile, cautious, mean);
    fields!(Member: class, probability, links);
    fields!(Node: pool, demand_scale, mix);
    fields!(Pool: family, pods, cores, discipline, variability, overhead);
    fields!(Stationary<f64>: entry_rates, node_rates, branch_rates, pools);
    fields!(Variability: burstiness, regularity, balance, residual);
}

mod model_fluid {
    use fluidlb::model::fluid::{
        ClassFault, ClassId, ClassValues, Error, Lanes, Moment, Network, Overload, Phase,
        PhaseType, Queue, QueueFault, QueueId, QueueValues, ResponseTime, Smoothing, Stationary,
    };

    variants!(ClassFault: Amount, Routes, Trapped, Leaks, Fed);
    fields!(ClassValues<f64>: population, throughput);
    variants!(Error: Queue, Class, NeverEntered, NotConverged, Horizon);
    fields!(Moment<f64>: time, populations, request_seconds, state);
    variants!(Overload: Report, Continue);
    fields!(Phase: rate, onward);
    variants!(Queue: Delay, Shared);
    variants!(QueueFault: Servers, Eta, Overloaded);
    fields!(QueueValues<f64>: population, load, utilisation, throughput, slowdown);
    variants!(Smoothing: None, Constant, FollowsLoad);
}

mod model_root {
    use fluidlb::model::root::{bisect, crossing, newton};
}

mod model_thesis {
    use fluidlb::model::thesis::{Error, Unrolled};

    variants!(Error: TooLarge, Network);
}

mod operator {
    use fluidlb::operator::{Settings, StartError, run};

    fields!(Settings: watch_namespaces, propagation_delay, max_window, concurrency, http_port,
        lease_name, lease_duration, pod_name, pod_namespace, peer_selector, telemetry);
    variants!(StartError: Telemetry, Listen);
}

mod sim {
    use fluidlb::sim::{
        Arrivals, Call, CallTruth, Change, Client, Dependency, Dispatch, Endpoint, EndpointTruth,
        Latencies, Link, LocalityChoice, Mesh, Network, Offered, PodChoice, PodInfo, PoolTruth,
        Service, Split, Step, Time, Tracing, Truth, World, WorldError,
    };

    variants!(Arrivals: Poisson, Bursty, Closed);
    fields!(Call: service, path, times, probability, wait);
    fields!(CallTruth: caller, from, service, to, calls, bytes);
    variants!(Change: Load, Client, Pods, Slowdown, Errors, Telemetry);
    fields!(Client: name, service, path, locality, arrivals);
    fields!(Dependency: name, latency);
    fields!(Dispatch: locality, pod, retries);
    fields!(Endpoint: path, steps, request_bytes, response_bytes);
    fields!(EndpointTruth: service, path, latencies, failures);
    fields!(Link: between, round_trip);
    variants!(LocalityChoice: Random, RoundRobin);
    fields!(Network: inside, across, links, variation);
    fields!(Offered: service, locality, rate, utilisation);
    variants!(PodChoice: Random, LeastRequest, PeakEwma);
    fields!(PodInfo: name, service, locality, address, cores, ready);
    fields!(PoolTruth: service, locality, pods, cores, in_flight, busy_cores, requests, failures);
    fields!(Service: name, cores, workers, pods, subsets, endpoints);
    fields!(Split: service, caller, from, to);
    variants!(Step: Work, Call, Parallel);
    fields!(Time: mean, variation);
    fields!(Tracing: sampling, dropped, skew);
    fields!(Truth: seconds, endpoints, pools, calls);
    fields!(World: namespace, localities, network, services, dependencies, clients, dispatch,
        tracing);
    variants!(WorldError: Unknown, Repeated, OutOfRange, Circular);
}

mod sim_dispatch_chain {
    use fluidlb::sim::dispatch::chain::{Fleet, Measured, Policy};

    fields!(Fleet: policy, instances, load, thresholds);
    fields!(Measured: response, hops, last_idle, instances);
    variants!(Policy: FirstIdle, Random, TwoChoices, IdleQueue);
}

mod sim_dispatch_cloning {
    use fluidlb::sim::dispatch::cloning::{Cloning, Copies, Demand, Dispatch, Measured};

    fields!(Cloning: servers, arrival_rate, demand, dispatch, copies, arrival_delay,
        cancellation_delay);
    variants!(Copies: Cluster, Speculative);
    variants!(Demand: Exponential, Pareto, Weibull, Dolly);
    variants!(Dispatch: Random, ShortestQueue);
    fields!(Measured: response, utilisation);
}

mod sim_dispatch_pool {
    use fluidlb::sim::dispatch::pool::Pool;

    fields!(Pool: clients, workers, service, think);
}

mod sim_random {
    use fluidlb::sim::random::{Case, Point};

    fields!(Case: world, fitted, asked);
    fields!(Point: load, weights);
}

mod source_files {
    use fluidlb::source::files::{FileError, Reader, Troubles, list};

    variants!(FileError: Unreadable, EmptyFolder, NothingUsable);
}

mod source_live {
    use fluidlb::source::live::{Addresses, Gathered, Live, Request, Settings, StartError, Stats};

    fields!(Addresses: grpc, http, peer);
    fields!(Request: namespace, services, period);
    fields!(Settings: bind_address, otlp_grpc_port, otlp_http_port, otlp_tls_cert_file,
        otlp_tls_key_file, otlp_token_file, telemetry_grace, max_records, max_message_bytes, jaeger,
        zipkin, prometheus, poll_timeout, poll_limit, peer_token_file, peer_port, peers,
        peer_tls_name, peer_ca_file);
    variants!(StartError: Listen, File, Flag);
    fields!(Stats: spans, logs, skipped, refused, held, kept, newest_age, peers);
}

mod telemetry {
    use fluidlb::telemetry::{
        Kind, Name, Names, Record, Reporter, ReporterId, Signal, Skip, Tally, Totals, Window,
    };

    variants!(Kind: Internal, Server, Client, Producer, Consumer);
    fields!(Record: trace, request, id, parent, start_ns, duration_ns, reporter, operation, path,
        host, subset, peer, upstream, request_bytes, response_bytes, kind, signal, failed,
        dithered);
    fields!(Reporter: service, namespace, pod, address, locality, revision);
    variants!(Signal: Span, Log);
    variants!(Skip: Repeated, ReportedTwice, Malformed, CutShort, Unrecognised, BadId, NoTime,
        BadTime, Tcp, Ztunnel, ZipkinV1, NoRoute, TooManyNames, Late, Future, Thinned);
    fields!(Tally: spans, logs, skipped);
    fields!(Totals: requests, failures, duration_ns);
}

mod telemetry_decode {
    use fluidlb::telemetry::decode::{DecodeError, json, lines, otlp_json, otlp_protobuf, text};

    variants!(DecodeError: Json, Protobuf, Packed);
}

mod telemetry_limits {
    use fluidlb::telemetry::limits::{
        DETAIL_NAMES, DURATION_NS, NAME_BYTES, NAMES, PATH_SEGMENTS, WRAPPINGS,
    };
}
