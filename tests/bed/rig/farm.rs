//! Servers of one emulated core behind a configuration that `advise` has printed, and their users.

use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::{HeaderMap, Method, StatusCode};
use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp1};
use rand_pcg::Pcg64;
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::app::share_cores;
use super::host::Host;
use super::process::{Process, Run, part};

/// What `fluidlb advise` prints, or why it will not.
pub fn advise(host: &Host, args: &str) -> Result<String, String> {
    host.command(env!("CARGO_BIN_EXE_fluidlb")).arg("advise").args(args.split(' ')).attempt("")
}

/// Real Envoy under a printed configuration, with an address of its own in place of a Pod's.
pub struct Proxy {
    pub address: IpAddr,
    _process: Process,
}

impl Proxy {
    pub fn start(host: &Host, address: IpAddr, config: &Value) -> Self {
        let own = format!("\"{address}\"");
        let config = config.to_string().replace("\"0.0.0.0\"", &own).replace("\"127.0.0.1\"", &own);
        assert!(!config.contains("cluster.local"), "a name is left to look up: {config}");
        let name = format!("envoy-{address}");
        let mut command = host.command(part("envoy"));
        command.args(["--concurrency", "1", "--disable-hot-restart", "-l", "warn", "-c"]);
        let process = host.serve(&name, command.arg(host.write(&format!("{name}.json"), config)));
        let proxy = Self { address, _process: process };
        host.wait_for(&name, || host.get(&proxy.admin("ready")));
        proxy
    }

    pub fn admin(&self, page: &str) -> String {
        format!("http://{}:9901/{page}", self.address)
    }
}

/// One request, as a server saw it.
#[derive(Clone, Copy)]
pub struct Served {
    pub id: usize,
    pub demand: f64,
    pub seconds: f64,
    /// Whether another was there when it came.
    pub waited: bool,
}

/// What all servers have begun, and what they have finished.
#[derive(Clone, Default)]
pub struct Ledger {
    pub begun: Arc<AtomicUsize>,
    pub served: Arc<Mutex<Vec<Served>>>,
}

impl Ledger {
    /// Starts a server on port 8080. It works on after a cancellation, as most do.
    pub fn serve(
        &self,
        host: &Host,
        demand: impl Distribution<f64> + Send + Sync + 'static,
    ) -> IpAddr {
        let (address, (jobs, arrivals)) = (host.address(), mpsc::unbounded_channel());
        let IpAddr::V4(ip) = address else { unreachable!() };
        let random = Mutex::new(Pcg64::seed_from_u64(ip.octets()[3].into()));
        let draw = Arc::new(move || random.lock().unwrap().sample(&demand));
        let (ledger, present) = (self.clone(), Arc::new(AtomicUsize::new(0)));
        let handle = async move |headers: HeaderMap| {
            let (arrived, demand, (job, done)) = (Instant::now(), draw(), oneshot::channel());
            let waited = present.fetch_add(1, Ordering::SeqCst) > 0;
            ledger.begun.fetch_add(1, Ordering::SeqCst);
            // A timer fires a millisecond late on average.
            jobs.send(((demand - 1e-3).max(0.0), job)).unwrap();
            done.await.unwrap();
            present.fetch_sub(1, Ordering::SeqCst);
            let id = headers["x-id"].to_str().unwrap().parse().unwrap();
            let seconds = arrived.elapsed().as_secs_f64();
            ledger.served.lock().unwrap().push(Served { id, demand, seconds, waited });
        };
        let listener = host.runtime.block_on(tokio::net::TcpListener::bind((address, 8080)));
        host.runtime.spawn(share_cores(arrivals, 1, |job| job));
        host.runtime.spawn(
            axum::serve(listener.unwrap(), axum::Router::new().fallback(handle)).into_future(),
        );
        address
    }

    pub fn take(&self) -> Vec<Served> {
        self.begun.store(0, Ordering::SeqCst);
        std::mem::take(&mut *self.served.lock().unwrap())
    }
}

/// The seconds that each of `count` Poisson requests takes. Panics if one is lost.
pub fn requests(
    host: &Host,
    (method, to): (Method, IpAddr),
    count: usize,
    rate: f64,
) -> impl Future<Output = Vec<f64>> + use<> {
    let client = host.http.clone();
    async move {
        let (mut next, mut replies) = (Instant::now(), Vec::new());
        for (id, gap) in Pcg64::seed_from_u64(1).sample_iter::<f64, _>(Exp1).take(count).enumerate()
        {
            next += Duration::from_secs_f64(gap / rate);
            sleep_until(next).await;
            let request = client.request(method.clone(), format!("http://{to}:10000/"));
            replies.push(tokio::spawn(async move {
                let sent = Instant::now();
                let status = request.header("x-id", id).send().await.unwrap().status();
                assert_eq!(status, StatusCode::OK);
                sent.elapsed().as_secs_f64()
            }));
        }
        join_all(replies).await.into_iter().map(Result::unwrap).collect()
    }
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0), |(sum, n), value| (sum + value, n + 1.0));
    sum / count
}
