use super::second::MAX_SERIES;
use super::*;
use crate::telemetry::fixtures::{self, CART, Hop, NOON, WEB, checkout};
use crate::telemetry::{Kind, Mark, Record, Reporter, Signal, Window, decode};

const FIRST: u64 = NOON / 1_000_000;

/// Checkouts at 20 a second.
fn steady(seconds: u64) -> Vec<Hop> {
    (0..seconds * 20).flat_map(|n| checkout(n + 1, NOON + n * 50_000)).collect()
}

fn read(texts: &[String]) -> Window {
    let mut window = Window::default();
    texts.iter().for_each(|text| decode::lines(text, &mut window));
    window
}

fn spans(hops: &[Hop]) -> String {
    fixtures::zipkin(hops).to_string()
}

fn requests(series: &Series) -> Vec<u32> {
    series.counts.iter().map(|count| count.requests).collect()
}

/// Each series that was sent, and then each that was served.
fn all(recent: &Recent) -> Vec<(Signal, Vec<u32>)> {
    let sent = recent.sent.iter().map(|sent| &sent.series);
    let series = sent.chain(recent.served.iter().map(|served| &served.series));
    series.map(|series| (series.signal, requests(series))).collect()
}

#[test]
fn a_request_counts_in_the_second_in_which_it_ended() {
    let mut hops = steady(3);
    hops.push(Hop { status: 503, ..Hop::entry(999, WEB, NOON + 500_000, 3_000_000) });
    let recent = Recent::of(&read(&[spans(&hops)]));
    assert_eq!((recent.seconds.clone(), recent.whole()), (FIRST..FIRST + 4, 3));
    let web = &recent.served[1];
    assert_eq!((&*web.pod.name, &*web.pod.address), (WEB.name, WEB.address));
    assert_eq!(requests(&web.series), [20, 20, 20, 1]);
    let slow = Count { requests: 1, failures: 1, seconds: 3.0, ..Count::default() };
    assert_eq!(web.series.counts[3], slow);
}

#[test]
fn only_the_last_half_minute_is_kept() {
    assert_eq!(Recent::of(&read(&[spans(&steady(40))])).seconds, FIRST + 10..FIRST + 40);
    assert_eq!(Recent::of(&Window::default()).whole(), 0);
}

#[test]
fn a_request_that_is_both_logged_and_traced_counts_once_and_as_logged() {
    let hops = steady(2);
    for sampled in [&hops[..], &hops[..12]] {
        let mut window = read(&[spans(sampled), fixtures::text_log(&hops)]);
        assert_eq!(&*Recent::of(&window).sent[0].upstream, CART.address);
        assert_eq!(all(&Recent::of(&window)), vec![(Signal::Log, vec![20, 20]); 3]);
        window.assemble();
        assert_eq!(all(&Recent::of(&window)), vec![(Signal::Log, vec![20, 20]); 3]);
    }
}

#[test]
fn an_applications_spans_are_not_added_to_its_sidecars() {
    let mut window = read(&[spans(&steady(2))]);
    let sidecars = Recent::of(&window);
    let short = window.names.intern("cart");
    for record in window.records.clone() {
        let pod = window.reporter(record.reporter).pod;
        let reporter = window.intern_reporter(Reporter { pod, ..Reporter::default() });
        let host = if record.kind == Kind::Client { short } else { record.host };
        window.records.push(Record { reporter, host, request: 0, ..record });
    }
    assert_eq!(Recent::of(&window), sidecars);
}

#[test]
fn probes_and_streams_are_no_load_and_a_mirrored_copy_only_where_it_is_served() {
    let marked = |mark| {
        let mut window = read(&[spans(&steady(1))]);
        window.records.iter_mut().for_each(|record| record.set(mark, true));
        Recent::of(&window)
    };
    for (mark, series) in [(Mark::Probe, (0, 0)), (Mark::Stream, (0, 0)), (Mark::Mirror, (0, 2))] {
        assert_eq!((marked(mark).sent.len(), marked(mark).served.len()), series, "{mark:?}");
    }
    assert_eq!(marked(Mark::TimedOut).sent[0].series.counts[0].timeouts, 20);
    assert_eq!(marked(Mark::Refused).sent[0].series.counts[0].refusals, 20);
}

#[test]
fn seconds_that_two_receivers_counted_and_sent_add_up_to_those_of_the_window() {
    let hops = steady(3);
    let mut sum = Sum::over(FIRST..FIRST + 3);
    for part in hops.chunks(hops.len() / 2) {
        let batch = read(&[spans(part)]);
        for at in FIRST..FIRST + 3 {
            let mut second = Second::default();
            second.count(batch.records.iter().filter(|r| r.end_ns() / 1_000_000_000 == at), &batch);
            sum.add(at, &postcard::from_bytes(&postcard::to_stdvec(&second).unwrap()).unwrap());
        }
    }
    assert_eq!(all(&sum.finish(FIRST + 3)), vec![(Signal::Span, vec![20, 20, 20]); 3]);
}

#[test]
fn counters_that_outgrow_their_bound_say_so() {
    let mut batch = read(&[spans(&steady(1)[..1])]);
    for n in 0..MAX_SERIES {
        let upstream = batch.names.intern(&n.to_string());
        batch.records.push(Record { upstream, ..batch.records[0] });
    }
    let (mut second, mut sum) = (Second::default(), Sum::over(FIRST..FIRST + 1));
    second.count(&batch.records, &batch);
    sum.add(FIRST, &second);
    let recent = sum.finish(FIRST + 1);
    assert_eq!((recent.sent.len(), recent.is_complete()), (MAX_SERIES, false));
}
