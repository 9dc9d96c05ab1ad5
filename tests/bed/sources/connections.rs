//! Connections: many senders under a low limit on open files, and a cluster behind a proxy.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufStream};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::rig::cluster::{Cluster, text};
use crate::rig::host::{Host, PATIENCE, expect};
use crate::rig::process::{Process, Run};

const SENDERS: usize = 5_000;

/// An operator under `prlimit`'s `SOFT:HARD` files. Nothing answers at its cluster's address.
fn operator(host: &Host, files: &str) -> (IpAddr, Process) {
    let address = host.address();
    let config = json!({
        "clusters": [{"name": "bed", "cluster": {"server": format!("http://{address}:16443")}}],
        "contexts": [{"name": "bed", "context": {"cluster": "bed"}}],
        "current-context": "bed",
    });
    let mut command = host.command("prlimit");
    command.args([&format!("--nofile={files}"), env!("CARGO_BIN_EXE_fluidlb"), "operator"]);
    command.env("KUBECONFIG", host.write("kubeconfig", config.to_string()));
    let process = host.serve("fluidlb", command.env("FLUIDLB_BIND_ADDRESS", address.to_string()));
    host.wait_for("operator", || host.get(&format!("http://{address}:8080/healthz")));
    (address, process)
}

/// A connection that has had one export accepted, and stays open.
fn sender(to: IpAddr) -> Option<TcpStream> {
    let export = "POST /v1/traces HTTP/1.1\r\nhost: otlp\r\ncontent-type: application/json\r\n\
        content-length: 2\r\n\r\n{}";
    let (mut stream, mut reply) = (TcpStream::connect((to, 4318)).unwrap(), [0; 12]);
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(export.as_bytes()).and_then(|()| stream.read_exact(&mut reply)).ok()?;
    (reply == *b"HTTP/1.1 200").then_some(stream)
}

#[test]
#[ignore = "needs the test bed"]
fn senders_get_the_hard_limit_on_open_files_but_never_the_last_of_them() {
    let host = Host::new();
    rlimit::increase_nofile_limit(2 * SENDERS as u64).unwrap();
    for (files, served) in [("1024:8192", SENDERS), ("1024:1024", 512)] {
        let (address, process) = operator(&host, files);
        let open: Vec<_> = (0..SENDERS).filter_map(|_| sender(address)).collect();
        assert_eq!(open.len(), served, "under {files}");
        let page = host.get(&format!("http://{address}:8080/metrics")).unwrap();
        let refused = format!("reason=\"tooManyConnections\"}} {}", SENDERS - served);
        assert_eq!(page.contains(&refused), served < SENDERS, "{page}");
        assert_eq!(process.log().contains("no room for more connections"), served < SENDERS);
    }
}

/// Takes one `CONNECT` after another, and joins each to `server` whatever it asks for.
async fn proxy(listener: TcpListener, server: SocketAddr, asked: mpsc::UnboundedSender<String>) {
    while let Ok((client, _)) = listener.accept().await {
        let (mut client, mut request) = (BufStream::new(client), String::new());
        while client.read_line(&mut request).await.unwrap() > "\r\n".len() {}
        asked.send(request).unwrap();
        client.get_mut().write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        let mut server = tokio::net::TcpStream::connect(server).await.unwrap();
        tokio::spawn(
            async move { tokio::io::copy_bidirectional(client.get_mut(), &mut server).await },
        );
    }
}

#[test]
#[ignore = "needs the test bed"]
fn status_reaches_its_cluster_through_a_proxy() {
    let host = Host::new();
    let cluster = Cluster::start(&host);
    cluster.release("install", &json!({}));
    let config = std::fs::read_to_string(&cluster.kubeconfig).unwrap();
    let config: serde_json::Value = serde_json::from_str(&config).unwrap();
    let server = text(&config["clusters"][0]["cluster"]["server"]).trim_start_matches("https://");
    let listener = host.runtime.block_on(TcpListener::bind((host.address(), 3128))).unwrap();
    let (url, (asked, mut requests)) =
        (format!("http://{}", listener.local_addr().unwrap()), mpsc::unbounded_channel());
    host.runtime.spawn(proxy(listener, server.parse().unwrap(), asked));

    let mut status = cluster.client(env!("CARGO_BIN_EXE_fluidlb"));
    assert!(
        status.env("HTTPS_PROXY", url).args(["status", "-o", "json"]).succeed().contains("items")
    );
    expect(requests.try_recv().unwrap(), |asked| asked.starts_with(&format!("CONNECT {server}")))
        .unwrap();
}
