use super::*;
use crate::telemetry::fixtures::{BANK, WEB, checkouts, outline, spelt_out};

/// Replicas that share one token.
pub struct Fleet(NamedTempFile);

impl Fleet {
    pub fn new() -> Self {
        Self(file("token"))
    }

    pub async fn join(&self, peers: &[&Live], more: &[&str], shutdown: &CancellationToken) -> Live {
        let peers = peers.iter().map(|peer| format!("--peer={}", peer.addresses().peer.unwrap()));
        let mut flags: Vec<_> = peers.chain([flag("peer-token-file", &self.0)]).collect();
        if !more.iter().any(|flag| flag.starts_with("--peer-port")) {
            flags.push("--peer-port=0".into());
        }
        let flags: Vec<_> = flags.iter().map(|flag| &**flag).chain(more.iter().copied()).collect();
        try_start(&flags, shutdown).await.unwrap()
    }

    pub async fn trio(&self, flags: &[&str]) -> [Live; 3] {
        let running = CancellationToken::new();
        let (a, b) = (self.join(&[], flags, &running).await, self.join(&[], flags, &running).await);
        [self.join(&[&a, &b], flags, &running).await, a, b]
    }
}

/// Sends each span of a trace to another replica.
pub async fn spread(replicas: &[Live; 3], hops: &[Hop]) {
    for (first, live) in replicas.iter().enumerate() {
        send(live, &hops.iter().skip(first).step_by(3).cloned().collect::<Vec<_>>()).await;
    }
}

#[tokio::test]
async fn three_replicas_see_what_one_that_got_everything_sees() {
    let (fleet, alone) = (Fleet::new(), start(&[]).await);
    let replicas = fleet.trio(&[]).await;
    let start = beginning(&replicas[0]);
    let hops = checkouts(50, start);
    send(&alone, &hops).await;
    spread(&replicas, &hops).await;
    // A sender that retries may reach another replica.
    send(&replicas[1], &hops[..30]).await;

    let (merged, expected) = (window(&replicas[0]).await, window_from(&alone, "shop", start).await);
    assert_eq!(spelt_out(&merged), spelt_out(&expected));
    assert_eq!((requests(&merged), merged.gap), (vec![50, 50], None));
}

#[tokio::test]
async fn a_trace_is_whole_even_where_a_replica_cannot_tell_that_it_is_wanted() {
    let fleet = Fleet::new();
    let replicas = fleet.trio(&[]).await;
    let entry = Hop::entry(1, WEB, beginning(&replicas[0]), 9_000);
    let [sent, received] = entry.call(BANK, 1_000, 5_000);
    spread(&replicas, &[sent, entry, received]).await;
    let window = window_from(&replicas[0], "bank", beginning(&replicas[0])).await;
    assert_eq!(outline(&window), "web.shop(->(pay.bank))");
}

#[tokio::test]
async fn overloaded_replicas_keep_the_same_traces_and_exact_totals() {
    let fleet = Fleet::new();
    let replicas = fleet.trio(&["--max-records=300"]).await;
    spread(&replicas, &checkouts(1_000, beginning(&replicas[0]))).await;
    let window = window(&replicas[0]).await;
    assert!((150..=300).contains(&window.records.len()), "{}", window.records.len());
    assert!(window.traces().all(|trace| trace.len() == 3));
    assert_eq!((requests(&window), window.gap), (vec![1_000, 1_000], None));
}

#[tokio::test]
async fn a_replica_that_stops_or_restarts_is_a_gap() {
    let (fleet, running, stop) = (Fleet::new(), CancellationToken::new(), CancellationToken::new());
    let peer = fleet.join(&[], &[], &stop).await;
    let leader = fleet.join(&[&peer], &[], &running).await;
    until(|| leader.stats().peers == 1 && now_ns() >= leader.complete_since()).await;
    assert_eq!(window(&leader).await.gap, None);

    stop.cancel();
    peer.stopped().await;
    assert!(window(&leader).await.gap.unwrap().contains("did not hand over its telemetry"));

    let port = format!("--peer-port={}", peer.addresses().peer.unwrap().port());
    fleet.join(&[], &[&port], &running).await;
    assert!(window(&leader).await.gap.unwrap().contains("stopped or restarted"));
}

#[tokio::test]
async fn a_replica_shares_nothing_without_the_token() {
    let (fleet, running) = (Fleet::new(), CancellationToken::new());
    let peer = fleet.join(&[], &[], &running).await;
    let stranger = Fleet(file("guess")).join(&[&peer], &[], &running).await;
    send(&peer, &checkouts(1, beginning(&stranger))).await;
    let window = window(&stranger).await;
    assert!(window.records.is_empty() && window.gap.unwrap().contains("401"));
}

#[tokio::test]
async fn replicas_share_over_tls_under_the_name_in_their_certificate() {
    let (fleet, [chain, key]) = (Fleet::new(), certificate());
    let files =
        [("otlp-tls-cert-file", &chain), ("otlp-tls-key-file", &key), ("peer-ca-file", &chain)];
    let [a, b, c] = files.map(|(name, file)| flag(name, file));
    let named = fleet.trio(&[&a, &b, &c, "--peer-tls-name=localhost"]).await;
    assert_eq!(window(&named[0]).await.gap, None);
    let misnamed = fleet.trio(&[&a, &b, &c, "--peer-tls-name=other.localhost"]).await;
    assert!(window(&misnamed[0]).await.gap.unwrap().contains("certificate"));
}

#[tokio::test]
async fn replicas_trust_each_other_while_a_new_token_has_reached_only_some() {
    let (files, running) = ([Fleet::new(), Fleet::new(), Fleet::new()], CancellationToken::new());
    let behind = files[0].join(&[], &[], &running).await;
    let ahead = files[1].join(&[&behind], &[], &running).await;
    let replicas = [files[2].join(&[&behind, &ahead], &[], &running).await, behind, ahead];
    std::fs::write(&files[1].0, "made anew").unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let hello = format!("http://{}/peer/v1/hello", replicas[2].addresses().peer.unwrap());
    let admits = async |token| client.post(&hello).bearer_auth(token).send().await.unwrap();
    while admits("made anew").await.status() != 200 {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }

    let start = beginning(&replicas[0]);
    spread(&replicas, &checkouts(50, start)).await;
    let merged = window(&replicas[0]).await;
    assert_eq!((requests(&merged), merged.gap), (vec![50, 50], None));
    assert_eq!(window_from(&replicas[2], "shop", start).await.gap, None);
    assert_eq!(admits("never one of theirs").await.status(), 401);
}
