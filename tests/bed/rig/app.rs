//! The application: pods that emulate processor sharing with timers, distance, and open-loop load.
//! Nothing here spends CPU on a request's work, so a small machine can play a large one.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use jiff::Timestamp;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, LogNormal};
use rand_pcg::Pcg64;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// Cores in each pod.
pub const CORES: u32 = 4;

/// What every reply carries, so that a call to another site has a price.
static BODY: [u8; 2048] = [b'.'; _];

/// What an application does with requests, while its pod stays Ready.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Health {
    Well,
    /// It answers each with 500 at once.
    Failing,
    /// It does not listen, so its sidecar answers 503.
    Refusing,
    /// It takes them, and answers none until it is well again.
    Hanging,
}

/// One pod's application container.
pub struct App {
    jobs: mpsc::UnboundedSender<Job>,
    /// Where the work of each request is continued, if anywhere.
    callee: Option<Caller>,
    pub health: watch::Sender<Health>,
    /// How long each request that has ended was in the pod.
    pub served: Mutex<Vec<Duration>>,
}

/// A request that waits for its work to be done.
pub type Job = oneshot::Sender<()>;

impl App {
    /// Serves requests whose work is log-normal, with this mean.
    pub async fn serve(address: SocketAddr, work: Duration, callee: Option<Caller>) -> Arc<Self> {
        let (jobs, arrivals) = mpsc::unbounded_channel();
        let demand = LogNormal::from_mean_cv(work.as_secs_f64(), 0.5).unwrap();
        let IpAddr::V4(ip) = address.ip() else { unreachable!() };
        let mut random = Pcg64::seed_from_u64(ip.octets()[3].into());
        tokio::spawn(share_cores(arrivals, CORES, move |job| (random.sample(demand), job)));
        let health = watch::Sender::new(Health::Well);
        let app = Arc::new(Self { jobs, callee, health, served: Mutex::default() });
        tokio::spawn(app.clone().listen(address));
        app
    }

    async fn listen(self: Arc<Self>, address: SocketAddr) {
        loop {
            let router = axum::Router::new().fallback(handle).with_state(self.clone());
            let server = axum::serve(TcpListener::bind(address).await.unwrap(), router);
            let refusing = self.clone().until(|health| health == Health::Refusing);
            server.with_graceful_shutdown(refusing).await.unwrap();
            self.clone().until(|health| health != Health::Refusing).await;
        }
    }

    async fn until(self: Arc<Self>, wanted: fn(Health) -> bool) {
        self.health.subscribe().wait_for(|&health| wanted(health)).await.unwrap();
    }
}

async fn handle(
    State(app): State<Arc<App>>,
    mut headers: HeaderMap,
) -> (StatusCode, &'static [u8]) {
    let arrived = Instant::now();
    let mut status = StatusCode::INTERNAL_SERVER_ERROR;
    app.clone().until(|health| health != Health::Hanging).await;
    if *app.health.borrow() != Health::Failing {
        let (job, done) = oneshot::channel();
        let _ = app.jobs.send(job);
        let _ = done.await;
        status = StatusCode::OK;
        if let Some(callee) = &app.callee {
            let context = ["x-request-id", "traceparent", "tracestate"].into_iter();
            let context = context.filter_map(|key| Some((key.parse().ok()?, headers.remove(key)?)));
            status = callee.call(context.collect()).await;
        }
    }
    app.served.lock().unwrap().push(arrived.elapsed());
    (status, &BODY)
}

/// Each of n jobs advances at min(1, cores / n) seconds of work a second, wanted or not. `admit`
/// tells the work of what arrives.
pub async fn share_cores<T>(
    mut arrivals: mpsc::UnboundedReceiver<T>,
    cores: u32,
    mut admit: impl FnMut(T) -> (f64, Job),
) {
    let mut running: Vec<(f64, Job)> = Vec::new();
    loop {
        let speed = (f64::from(cores) / running.len() as f64).min(1.0);
        let least_left = running.iter().map(|(left, _)| *left).fold(3600.0, f64::min);
        let began = Instant::now();
        let arrival = timeout(Duration::from_secs_f64(least_left / speed), arrivals.recv()).await;
        let progress = began.elapsed().as_secs_f64() * speed;
        running.iter_mut().for_each(|(left, _)| *left -= progress);
        for (_, job) in running.extract_if(.., |(left, _)| *left <= 0.0) {
            let _ = job.send(());
        }
        match arrival {
            Ok(Some(job)) => running.push(admit(job)),
            Ok(None) => return,
            Err(_) => {}
        }
    }
}

/// A request, as its user saw it.
#[derive(Clone)]
pub struct Reply {
    pub sent: Timestamp,
    pub status: StatusCode,
    pub latency: Duration,
}

/// Calls one service from one address.
#[derive(Clone)]
pub struct Caller {
    client: reqwest::Client,
    url: String,
    authority: String,
}

impl Caller {
    pub fn new(from: IpAddr, to: SocketAddr, service: &str) -> Self {
        Self {
            client: reqwest::Client::builder().no_proxy().local_address(from).build().unwrap(),
            url: format!("http://{to}/"),
            authority: format!("{service}.demo.svc.cluster.local:8080"),
        }
    }

    pub async fn call(&self, headers: HeaderMap) -> StatusCode {
        let request = self.client.get(&self.url).headers(headers).header("host", &self.authority);
        let status = async {
            let reply = request.timeout(Duration::from_secs(30)).send().await?;
            let status = reply.status();
            reply.bytes().await.map(|_| status)
        };
        status.await.unwrap_or(StatusCode::BAD_GATEWAY)
    }

    /// Sends Poisson load, whatever the replies do, and records each reply.
    pub async fn load(
        self,
        per_second: watch::Receiver<f64>,
        seed: u64,
        replies: Arc<Mutex<Vec<Reply>>>,
    ) {
        let mut next = Instant::now();
        for gap in Pcg64::seed_from_u64(seed).sample_iter::<f64, _>(Exp1) {
            next += Duration::from_secs_f64(gap / *per_second.borrow());
            sleep_until(next).await;
            let (caller, replies) = (self.clone(), replies.clone());
            tokio::spawn(async move {
                let (sent, clock) = (Timestamp::now(), Instant::now());
                let status = caller.call(HeaderMap::new()).await;
                replies.lock().unwrap().push(Reply { sent, status, latency: clock.elapsed() });
            });
        }
    }
}

/// Forwards connections from their own source address, holding each request for `round_trip`.
pub async fn distance(listener: TcpListener, to: SocketAddr, round_trip: Duration) {
    while let Ok((near, from)) = listener.accept().await {
        tokio::spawn(async move {
            let socket = TcpSocket::new_v4()?;
            socket.bind(SocketAddr::new(from.ip(), 0))?;
            relay(near, socket.connect(to).await?, round_trip).await
        });
    }
}

async fn relay(mut near: TcpStream, mut far: TcpStream, delay: Duration) -> std::io::Result<()> {
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((mut requests, mut to_caller), (mut replies, mut to_pod)) = (near.split(), far.split());
    // A request has no body, so it comes in one read, and HTTP/1.1 sends one at a time.
    let delayed = async {
        let mut buffer = [0; 4096];
        while let length @ 1.. = requests.read(&mut buffer).await? {
            sleep(delay).await;
            to_pod.write_all(&buffer[..length]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = delayed => ended,
        ended = tokio::io::copy(&mut replies, &mut to_caller) => ended.map(drop),
    }
}
