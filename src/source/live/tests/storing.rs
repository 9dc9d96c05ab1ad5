use std::ops::Range;

use super::*;
use crate::source::live::store::{Offer, Order, Query, Store};
use crate::telemetry::fixtures::NOON;
use crate::telemetry::{Kind, Record, Reporter};

const START: u64 = NOON * 1_000;

/// One second of requests, each of a millisecond, to one pod.
fn batch(second: u64, requests: u64, pod: &str) -> Window {
    let mut window = Window::default();
    let (namespace, pod) = (window.names.intern("shop"), window.names.intern(pod));
    let reporter = window.intern_reporter(Reporter { namespace, pod, ..Reporter::default() });
    window.records.extend((0..requests).map(|request| Record {
        trace: (second << 32 | request).wrapping_mul(0x9e37_79b9_7f4a_7c15),
        id: 1,
        start_ns: START + second * SECOND + request,
        duration_ns: 1_000_000,
        kind: Kind::Server,
        reporter,
        ..Record::default()
    }));
    window
}

fn feed(store: &mut Store, seconds: Range<u64>, requests: u64) {
    for second in seconds {
        store.add(&batch(second, requests, "web-0"), START + second * SECOND);
        store.sweep(START + second * SECOND);
    }
}

fn read(store: &Store, seconds: Range<u64>) -> Window {
    let period = START + seconds.start * SECOND..START + seconds.end * SECOND;
    let query = Query { namespace: "shop".into(), period };
    let view = store.view(&query.period);
    let offer = view.offer(&query);
    let mut window = view.deliver(&Order { query, keys: offer.keys, kept: offer.kept });
    window.gap = offer.gap;
    window.assemble();
    window
}

#[test]
fn under_overload_memory_is_bounded_and_totals_stay_exact() {
    let mut store = Store::new(2_000, 0);
    for second in 0..60 {
        feed(&mut store, second..second + 1, 1_000);
        assert!(store.stats(0).held <= 2_000);
    }
    let window = read(&store, 0..60);
    assert_eq!((requests(&window), &window.gap), (vec![60_000], &None));
    let estimate = window.records.len() as f64 / window.kept;
    assert!(window.records.len() > 1_000 && (estimate / 60_000.0 - 1.0).abs() < 0.1, "{estimate}");
}

#[test]
fn thinning_ends_once_the_overload_has_passed() {
    let mut store = Store::new(2_000, 0);
    store.retain(20 * SECOND);
    feed(&mut store, 0..10, 3_000);
    feed(&mut store, 10..150, 10);
    let window = read(&store, 130..150);
    assert_eq!((window.kept, window.records.len()), (1.0, 200));
    assert!(read(&store, 0..20).gap.unwrap().contains("oldest telemetry"));
}

#[test]
fn a_view_is_read_as_it_was_taken_while_the_store_fills_thins_and_forgets() {
    let mut store = Store::new(2_000, 0);
    feed(&mut store, 0..10, 100);
    let query = Query { namespace: "shop".into(), period: START..START + 10 * SECOND };
    let (view, before) = (store.view(&query.period), read(&store, 0..10));
    store.add(&batch(5, 5_000, "web-1"), START + 10 * SECOND);
    assert!(read(&store, 0..10).kept < 0.5);
    store.sweep(START + 3_600 * SECOND);

    let Offer { keys, kept, .. } = view.offer(&query);
    let mut window = view.deliver(&Order { query, keys, kept });
    window.assemble();
    assert_eq!((window.records.len(), window.records), (1_000, before.records));
}

#[test]
fn names_go_with_their_last_record_so_that_pods_can_come_and_go() {
    let mut store = Store::new(1_000_000, 0);
    store.retain(4 * SECOND);
    // More pods in all than there is room to name.
    for second in 0..210 {
        let mut pods = Window::default();
        (0..1_000).for_each(|pod| pods.absorb(&batch(second, 1, &format!("{second}-{pod}"))));
        assert_eq!(store.add(&pods, START + second * SECOND).skipped, [].into());
        store.sweep(START + second * SECOND);
    }
    assert!(read(&store, 178..179).names.find("178-999").is_some());
}

#[test]
fn a_stream_that_runs_behind_the_grace_period_is_a_gap() {
    let gap_at_lag = |lag: u64| {
        let mut store = Store::new(10_000, 10 * SECOND);
        for second in 0..60 {
            store.add(&batch(second, 10, "web-0"), START + (second + lag) * SECOND);
        }
        read(&store, 0..60).gap
    };
    assert_eq!(gap_at_lag(9), None);
    assert!(gap_at_lag(30).unwrap().contains("20.0 s after the grace period"));
}

#[test]
fn a_receiver_with_no_cpu_to_spare_is_a_gap() {
    let mut store = Store::new(10_000, 0);
    for second in 0..120 {
        let percent = if second < 60 { 80 } else { 98 };
        store.note_busy(SECOND / 100 * percent, START + second * SECOND);
    }
    assert_eq!(read(&store, 0..60).gap, None);
    assert!(read(&store, 60..120).gap.unwrap().contains("no CPU to spare"));
}

#[tokio::test]
async fn a_window_waits_for_room_while_three_full_ones_are_being_decided_on() {
    let live = start(&["--max-records=100"]).await;
    send(&live, &fixtures::checkouts(30, beginning(&live))).await;
    let period = live.complete_since()..live.complete_since() + 10 * SECOND;
    let request = Request { namespace: "shop".into(), services: Vec::new(), period };
    let (first, second) = (live.window(&request).await, live.window(&request).await);
    assert!(first.records.len() > 75 && first.records == second.records);
    let third = live.window(&request).await;
    assert!(live.0.gatherer.room.available_permits() < 100);
    drop(first);
    assert_eq!(live.window(&request).await.records, third.records);
}

#[test]
fn a_noisy_namespace_thins_only_its_own_traces() {
    let mut store = Store::new(10_000, 0);
    for second in 0..10 {
        let mut noise = batch(second + 100, 5_000, "flood-0");
        let namespace = noise.names.intern("flood");
        let reporter = noise.intern_reporter(Reporter { namespace, ..Reporter::default() });
        for record in &mut noise.records {
            (record.reporter, record.start_ns) = (reporter, record.start_ns - 100 * SECOND);
        }
        store.add(&noise, START + second * SECOND);
        feed(&mut store, second..second + 1, 100);
    }
    let (quiet, stats) = (read(&store, 0..10), store.stats(START));
    assert_eq!((quiet.records.len(), quiet.kept), (1_000, 1.0));
    assert!(stats.kept < 0.2 && stats.held <= 10_000, "{stats:?}");
}
