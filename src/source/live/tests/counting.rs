use axum::Router;

use super::peers::{Fleet, spread};
use super::*;
use crate::source::live::counters::{self, Counters};
use crate::telemetry::fixtures::{BANK, NOON, WEB, checkouts};
use crate::telemetry::{Count, Recent, Series, decode};

const NOON_NS: u64 = NOON * 1_000;

fn total(series: &Series) -> u32 {
    series.counts.iter().sum::<Count>().requests
}

/// The requests of each series that was sent, and of each that was served.
fn totals(recent: &Recent) -> (Vec<u32>, Vec<u32>) {
    let sent = recent.sent.iter().map(|sent| total(&sent.series));
    (sent.collect(), recent.served.iter().map(|served| total(&served.series)).collect())
}

/// A time, in microseconds, that `live` has seen and that has passed.
async fn a_moment_ago(live: &Live) -> u64 {
    until(|| now_ns() > live.complete_since() + SECOND / 4).await;
    beginning(live)
}

/// The sum at `NOON` plus 20.9 s of steady traffic that is flushed every `every` tenths of a second.
fn flushed_every(every: u64) -> Recent {
    let mut counters = Counters::default();
    for tenth in (0..=209 - every).step_by(every as usize) {
        let hops =
            (0..every * 10).map(|n| Hop::entry(n + 1, WEB, NOON + (tenth * 10 + n) * 10_000, 10));
        let mut batch = Window::default();
        decode::lines(&fixtures::zipkin(&hops.collect::<Vec<_>>()).to_string(), &mut batch);
        counters.add(&batch, NOON_NS + (tenth + every) * SECOND / 10);
    }
    let now_ns = NOON_NS + 209 * SECOND / 10;
    counters::sum(&[counters.read(now_ns)], NOON_NS / SECOND, now_ns, None)
}

#[test]
fn seconds_are_whole_only_once_their_records_have_had_time_to_arrive() {
    for (every, whole) in [(10, 20), (50, 16)] {
        let recent = flushed_every(every);
        let counts = &recent.served[0].series.counts;
        assert_eq!((recent.whole(), counts.len()), (whole, 21), "flushed every {every} tenths");
        assert!(counts[..whole].iter().all(|count| count.requests == 100));
    }
}

#[tokio::test]
async fn replicas_count_what_they_thin_and_their_sum_follows_each_change() {
    let fleet = Fleet::new();
    let replicas = fleet.trio(&["--max-records=100"]).await;
    let start = a_moment_ago(&replicas[0]).await;
    for requests in [500, 1_000] {
        spread(&replicas, &checkouts(500, start)).await;
        // The second time, nothing has changed and so no count is sent.
        for _ in 0..2 {
            let recent = &replicas[0].recent().await["shop"];
            assert_eq!(totals(recent), (vec![requests], vec![requests, requests]));
            assert_eq!(recent.gap, None);
        }
    }
}

#[tokio::test]
async fn a_namespace_sees_the_calls_that_it_gets_but_not_what_else_their_callers_do() {
    let live = start(&[]).await;
    let entry = Hop::entry(1, WEB, a_moment_ago(&live).await, 9_000);
    let [sent, received] = entry.call(BANK, 1_000, 5_000);
    send(&live, &[sent, entry, received]).await;
    send(&live, &checkouts(3, beginning(&live))).await;
    let recent = live.recent().await;
    assert_eq!(totals(&recent["bank"]), (vec![1], vec![1]));
    assert_eq!(totals(&recent["shop"]), (vec![3, 1], vec![3, 4]));
}

#[tokio::test]
async fn a_replica_that_keeps_no_counters_makes_the_sum_incomplete() {
    let old = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let peer = format!("--peer={}", old.local_addr().unwrap());
    tokio::spawn(axum::serve(old, Router::new()).into_future());
    let fleet = Fleet::new();
    let live = fleet.join(&[], &[&peer], &CancellationToken::new()).await;
    send(&live, &checkouts(2, a_moment_ago(&live).await)).await;
    let recent = &live.recent().await["shop"];
    assert_eq!(totals(recent), (vec![2], vec![2, 2]));
    assert!(recent.gap.as_ref().unwrap().contains("404"));
}

#[tokio::test]
async fn a_message_that_is_refused_makes_the_counts_incomplete() {
    let live = start(&["--max-message-bytes=4096"]).await;
    let start = a_moment_ago(&live).await;
    send(&live, &checkouts(1, start)).await;
    assert!(live.recent().await["shop"].is_complete());
    let body = fixtures::otlp_spans(&checkouts(20, start)).encode_to_vec();
    let reply = post(&live, "/v1/traces", "application/x-protobuf").body(body).send().await;
    assert_eq!(reply.unwrap().status(), 413);
    assert!(!live.recent().await["shop"].is_complete());
}
