//! Span ids made unique within a trace.
//!
//! Zipkin gives the client and the server half of a call one id, and a tracer may repeat an id by
//! accident.

use foldhash::HashMap;

use crate::telemetry::{Kind, Record, digest};

/// How many holders of one id a child chooses among, which keeps a hostile trace linear.
const CANDIDATES: usize = 16;

/// Gives every record its own id, and points children at the right one. `trace` is sorted by id.
pub fn make_unique(trace: &mut [Record]) {
    let mut holders: HashMap<u64, Vec<Record>> = HashMap::default();
    for group in trace.chunk_by_mut(|a, b| a.id == b.id) {
        let id = group[0].id;
        for record in group.iter_mut().filter(|record| record.parent == id) {
            record.parent = 0;
        }
        if group.len() > 1 {
            split(group);
            holders.insert(id, group.iter().take(CANDIDATES).copied().collect());
        }
    }
    if holders.is_empty() {
        return;
    }
    for child in trace {
        let Some(candidates) = holders.get(&child.parent) else { continue };
        if candidates.iter().all(|holder| holder.id != child.id) {
            let best = candidates.iter().min_by_key(|holder| distance(child, holder));
            child.parent = best.map_or(child.parent, |holder| holder.id);
        }
    }
}

/// The client half, if there is one, keeps the id and becomes the parent of the server halves.
fn split(group: &mut [Record]) {
    let client = group.iter().position(|record| record.kind == Kind::Client);
    group.swap(0, client.unwrap_or(0));
    for (position, record) in group.iter_mut().enumerate().skip(1) {
        if client.is_some() && record.kind == Kind::Server {
            record.parent = record.id;
        }
        record.id = digest::of_words([record.id, position as u64]);
    }
}

/// Work is started by the server half, in the child's own process, shortly before the child.
fn distance(child: &Record, holder: &Record) -> impl Ord + use<> {
    let outside = !(holder.start_ns..=holder.end_ns()).contains(&child.start_ns);
    let elsewhere = holder.reporter != child.reporter;
    (holder.kind == Kind::Client, elsewhere, outside, holder.start_ns.abs_diff(child.start_ns))
}
