//! What real Envoy logs of mirrors, probes and a response that breaks off, in three formats.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::rig::cluster::{documents, items};
use crate::rig::host::{Host, expect};
use crate::rig::process::{Run, checkout, part};
use crate::rig::sidecar::{assignment, extension, socket};

const PORT: u16 = 18080;
const APP_PORT: u16 = 18081;
const CART: &str = "cart.shop.svc.cluster.local";

const ISTIOS: &str = "[%START_TIME%] \"%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)% %PROTOCOL%\" \
    %RESPONSE_CODE% %RESPONSE_FLAGS% %RESPONSE_CODE_DETAILS% %CONNECTION_TERMINATION_DETAILS% \
    \"%UPSTREAM_TRANSPORT_FAILURE_REASON%\" %BYTES_RECEIVED% %BYTES_SENT% %DURATION% \
    %RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% \"%REQ(X-FORWARDED-FOR)%\" \"%REQ(USER-AGENT)%\" \
    \"%REQ(X-REQUEST-ID)%\" \"%REQ(:AUTHORITY)%\" \"%UPSTREAM_HOST%\" %UPSTREAM_CLUSTER_RAW% \
    %UPSTREAM_LOCAL_ADDRESS% %DOWNSTREAM_LOCAL_ADDRESS% %DOWNSTREAM_REMOTE_ADDRESS% \
    %REQUESTED_SERVER_NAME% %ROUTE_NAME%\n";

const OWN: &str = "%START_TIME(%d/%b/%Y %H:%M:%E6S %z)% %REQ(USER-AGENT)% -> %REQ(:AUTHORITY)% \
    [%RESPONSE_FLAGS_LONG%/%RESPONSE_CODE%] %COMMON_DURATION(DS_RX_BEG:DS_TX_END:ns)%ns %DURATION%ms \
    %REQ(:METHOD)% %REQ(:PATH)% id=%REQ(X-REQUEST-ID)% %DOWNSTREAM_REMOTE_ADDRESS%>%DOWNSTREAM_LOCAL_ADDRESS% \
    %UPSTREAM_LOCAL_ADDRESS%>%UPSTREAM_HOST% %UPSTREAM_CLUSTER%\n";

/// Answers with `status` after 20 ms, but hangs up in the middle of the body of `/broken`.
fn serve(host: &Host, address: IpAddr, status: u16) {
    let listener = host.runtime.block_on(TcpListener::bind((address, APP_PORT))).unwrap();
    host.runtime.spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            let (mut connection, mut head) = (BufReader::new(connection), String::new());
            while connection.read_line(&mut head).await.is_ok_and(|read| read > "\r\n".len()) {}
            sleep(Duration::from_millis(20)).await;
            let length = if head.contains("/broken") { 1_000 } else { 2 };
            let reply = format!("connection: close\r\ncontent-length: {length}\r\n\r\nok");
            let _ =
                connection.write_all(format!("HTTP/1.1 {status} So\r\n{reply}").as_bytes()).await;
            sleep(Duration::from_millis(if length > 2 { 100 } else { 0 })).await;
        }
    });
}

/// Istio's default, a format of the user's own, and the fields of the configuration that we ship.
fn access_logs(host: &Host) -> [Value; 3] {
    let example = std::fs::read_to_string(checkout("examples/telemetry/mesh-config.yaml")).unwrap();
    let providers = documents(&example)[0]["spec"]["meshConfig"]["extensionProviders"].clone();
    let mut shipped = items(&providers)[0]["envoyOtelAls"]["logFormat"]["labels"].clone();
    shipped["start_time"] = "%START_TIME%".into();
    let text = |format| json!({"text_format_source": {"inline_string": format}});
    [("istio", text(ISTIOS)), ("own", text(OWN)), ("shipped", json!({"json_format": shipped}))].map(
        |(name, format)| {
            let file = json!({"path": host.path(&format!("{name}.access")), "log_format": format});
            extension("extensions.access_loggers.file.v3.FileAccessLog", file)
        },
    )
}

/// One Envoy in the part of three sidecars: a caller's, cart's, and that of the mirror's pod.
fn bootstrap(host: &Host, [web, service, cart, next]: [IpAddr; 4]) -> Value {
    let listener = |address: IpAddr, routes: Value| {
        let manager = json!({
            "stat_prefix": "http", "access_log": access_logs(host),
            "http_filters": [extension("extensions.filters.http.router.v3.Router", json!({}))],
            "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        });
        let filter = "extensions.filters.network.http_connection_manager.v3.HttpConnectionManager";
        json!({"address": socket((address, PORT)), "filter_chains": [{"filters": [extension(filter, manager)]}]})
    };
    let cluster = |name: &str, to: (IpAddr, u16)| {
        let from = if to.1 == PORT { web } else { to.0 };
        let source = json!({"source_address": {"address": from, "port_value": 0}});
        json!({"name": name, "load_assignment": assignment(name, [to]), "upstream_bind_config": source})
    };
    let [stable, mirror] = ["stable", "next"].map(|subset| format!("outbound|80|{subset}|{CART}"));
    let mirrored = |path: &str, is_bare: bool| {
        let policy = json!({"cluster": mirror, "disable_shadow_host_suffix_append": is_bare});
        json!({"match": {"prefix": path}, "route": {"cluster": stable, "request_mirror_policies": [policy]}})
    };
    let all = |cluster: &str| json!({"match": {"prefix": "/"}, "route": {"cluster": cluster}});
    json!({"static_resources": {
        "listeners": [
            listener(service, json!([mirrored("/suffixed", false), mirrored("/bare", true), all(&stable)])),
            listener(cart, json!([all("inbound|80||")])),
            listener(next, json!([all("inbound|81||")])),
        ],
        "clusters": [
            cluster(&stable, (cart, PORT)), cluster(&mirror, (next, PORT)),
            cluster("inbound|80||", (cart, APP_PORT)), cluster("inbound|81||", (next, APP_PORT)),
        ],
    }})
}

#[test]
#[ignore = "needs the test bed"]
fn envoys_mirrors_probes_and_resets_are_read_rightly_in_every_format() {
    let host = Host::new();
    let addresses @ [web, service, cart, next] = [(); 4].map(|()| host.address());
    serve(&host, cart, 200);
    serve(&host, next, 500);
    let config = host.write("envoy.json", bootstrap(&host, addresses).to_string());
    let mut envoy = host.command(part("envoy"));
    envoy.args(["-c", &config, "--concurrency", "1", "--disable-hot-restart", "-l", "warn"]);
    let _envoy = host.serve("envoy", envoy.args(["--file-flush-interval-msec", "100"]));
    for address in [service, cart, next] {
        let connect = || std::net::TcpStream::connect((address, PORT));
        host.wait_for("Envoy's listeners", || connect().map_err(|error| error.to_string()));
    }

    let client = host.authority.client().local_address(web).build().unwrap();
    let get = |to: IpAddr, path: &str, agent: &str| {
        let request = client.get(format!("http://{}{path}", SocketAddr::from((to, PORT))));
        let request = request.header("host", CART).header("user-agent", agent);
        host.runtime.block_on(async { request.send().await?.text().await }).is_ok()
    };
    for _ in 0..5 {
        let served =
            ["/plain", "/suffixed", "/bare", "/broken"].map(|path| get(service, path, "a shop"));
        assert_eq!(served, [true, true, true, false]);
        assert!(get(cart, "/status", "kube-probe/1.31") && get(cart, "/metrics", "curl/8"));
    }

    for (name, flags) in
        [("istio", &[][..]), ("own", &["--access-log-format", OWN]), ("shipped", &[])]
    {
        let log = host.path(&format!("{name}.access"));
        let lines = || std::fs::read_to_string(&log).unwrap_or_default().lines().count();
        host.wait_for("every line", || expect(lines(), |&lines| lines == 60));
        let mut inspect = Command::new(env!("CARGO_BIN_EXE_fluidlb"));
        let answer = inspect.args(["inspect", "-o", "json", &log]).args(flags).succeed();
        let answer: Value = serde_json::from_str(&answer).unwrap();
        let load =
            items(&answer["load"]).iter().find(|load| load["service"] == "cart.shop").unwrap();
        assert_eq!(
            (&load["requests"], &load["failures"]),
            (&json!(20), &json!(5)),
            "{name}: {answer}"
        );
        assert!(load["p50Seconds"].as_f64().unwrap() >= 0.019, "{name}: {answer}");
        assert_eq!((&answer["calls"][0]["calls"], &answer["skipped"]), (&json!(20), &json!({})));
        let findings = answer["findings"].to_string();
        for expected in ["Probes: 10 health checks", "Mirrored: 10 requests"] {
            assert!(findings.contains(expected), "{name}: {findings}");
        }
    }
}
