use prost::Message;
use serde_json::{Value, json};

use crate::telemetry::fixtures::{self, Hop, NOON, WEB};
use crate::telemetry::{Mark, Marks, Record, Window, decode};

fn hop() -> Hop {
    Hop::entry(1, WEB, NOON, 30_000)
}

fn read(text: &str) -> Window {
    let mut window = Window::default();
    decode::lines(text, &mut window);
    window
}

fn in_every_format(hop: Hop) -> Vec<Record> {
    let hops = [hop];
    let documents = [fixtures::otlp_json, fixtures::jaeger, fixtures::zipkin];
    let mut window = read(&documents.map(|write| write(&hops).to_string()).join("\n"));
    decode::lines(&(fixtures::text_log(&hops) + &fixtures::json_log(&hops)), &mut window);
    for message in
        [fixtures::otlp_spans(&hops).encode_to_vec(), fixtures::otlp_logs(&hops).encode_to_vec()]
    {
        decode::otlp_protobuf(&message, None, &mut window).unwrap();
    }
    assert_eq!(window.records.len(), 7);
    window.records
}

fn logged(changes: Value) -> Record {
    let mut fields = hop().log_fields();
    fields.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    read(&fields.to_string()).records[0]
}

fn marks(marks: &[Mark]) -> Marks {
    marks.iter().copied().collect()
}

#[test]
fn every_format_gives_the_same_marks() {
    use Mark::*;
    for (hop, expected, failed) in [
        (hop(), &[][..], false),
        (Hop { status: 429, ..hop() }, &[Refused, Rejected], false),
        (Hop { status: 403, ..hop() }, &[Refused, Rejected, Denied], false),
        (Hop { status: 503, flags: "UO", ..hop() }, &[Refused, Unreached], true),
        (Hop { status: 503, flags: "URX,UF", ..hop() }, &[Unreached], true),
        (Hop { status: 504, flags: "UT", ..hop() }, &[TimedOut], true),
        (Hop { flags: "UC", ..hop() }, &[], true),
        (Hop { status: 101, flags: "SI", ..hop() }, &[Stream], false),
        (Hop { duration: 3_600_000_000, ..hop() }, &[Stream], false),
        (Hop { agent: "kube-probe/1.31", ..hop() }, &[Probe], false),
        (Hop { path: "/actuator/health/liveness".into(), ..hop() }, &[Probe, ProbePath], false),
        (Hop { path: "/metrics".into(), agent: "Mozilla/5.0", ..hop() }, &[], false),
        (Hop { path: "/health/records".into(), ..hop() }, &[], false),
    ] {
        for record in in_every_format(hop.clone()) {
            assert_eq!((record.marks(), record.failed), (marks(expected), failed), "{hop:?}");
        }
    }
}

#[test]
fn a_line_tells_of_grpc_streams_and_copies() {
    use Mark::*;
    let grpc = |path, status| json!({"method": "POST", "path": path, "grpc_status": status});
    for (changes, expected, failed) in [
        (grpc("/shop.Cart/Get", "ResourceExhausted"), &[Refused][..], false),
        (grpc("/shop.Cart/Get", "4"), &[TimedOut], true),
        (grpc("/shop.Cart/Get", "2"), &[], true),
        (grpc("/carts/add", "2"), &[], false),
        (grpc("/grpc.health.v1.Health/Check", "0"), &[Probe], false),
        (json!({"response_code": 404, "grpc_status": 12}), &[Rejected], false),
        (json!({"path": "/etcd.Kv/Watch", "duration": 20_000}), &[Stream], false),
        (json!({"duration": 20_000, "upstream_service_time": "3"}), &[Stream], false),
        (json!({"duration": 20_000, "upstream_service_time": "19990"}), &[], false),
        (json!({"method": "POST", "user_agent": "Prometheus/3.1"}), &[], false),
        (json!({"authority": "web-shadow:80"}), &[Mirror], false),
    ] {
        let record = logged(changes.clone());
        assert_eq!((record.marks(), record.failed), (marks(expected), failed), "{changes}");
    }
}

#[test]
fn marks_outlast_packing_merging_and_assembly_and_leave_names_equal() {
    let hops = [hop(), Hop { trace: 2, status: 429, ..hop() }];
    let sent = read(&fixtures::text_log(&hops));
    let mut window = Window::default();
    window.absorb(&Window::unpack(&sent.pack()).unwrap());
    window.assemble();
    let [one, other] = window.records[..] else { panic!("two records") };
    assert_ne!(one.is(Mark::Refused), other.is(Mark::Refused));
    assert_eq!(one.operation, other.operation);
    assert_eq!([&window.names[one.operation], &window.names[other.operation]], ["GET"; 2]);

    // A replica that knows no marks reads, and writes, the bytes before them.
    let mut bare = sent.clone();
    bare.records[1] = bare.records[1].with_marks(Marks::NONE);
    assert!(sent.pack().starts_with(&bare.pack()));
}
