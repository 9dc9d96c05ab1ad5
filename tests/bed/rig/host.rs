//! One test's share of the machine: a folder, a block of loopback addresses and its processes.

use std::cell::{Cell, RefCell};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::pki::Authority;
use super::process::{Process, tethered};

/// How long anything may take. Only a failing test waits this long, so it can be generous.
pub const PATIENCE: Duration = Duration::from_secs(240);

pub struct Host {
    pub dir: PathBuf,
    pub authority: Authority,
    /// Runs the application, the load and the bed's own requests.
    pub runtime: Runtime,
    pub http: reqwest::Client,
    /// Listening on the first address of a block keeps other beds out of it.
    _claim: TcpListener,
    last_address: Cell<Ipv4Addr>,
    servers: RefCell<Vec<(String, Weak<RefCell<Child>>)>>,
    started: Instant,
}

impl Host {
    pub fn new() -> Rc<Self> {
        #[allow(deprecated, reason = "ring is the provider that the crate is built with")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let (first, claim) = (1..=255)
            .map(|block| Ipv4Addr::new(127, 77, block, 1))
            .find_map(|first| Some((first, TcpListener::bind((first, 17_777)).ok()?)))
            .expect("the bed needs all of 127.0.0.0/8 on loopback, as Linux has it");

        let test = std::thread::current().name().unwrap_or("bed").replace("::", "-");
        let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{test}-{first}"));
        let _ = fs::remove_dir_all(&dir);
        fs::create_dir_all(&dir).unwrap();

        let authority = Authority::new();
        let http = authority.client().build().unwrap();
        Rc::new(Self {
            dir,
            authority,
            runtime: Runtime::new().unwrap(),
            http,
            _claim: claim,
            last_address: Cell::new(first),
            servers: RefCell::default(),
            started: Instant::now(),
        })
    }

    /// An address that nothing else has, so whatever gets it can keep its usual ports.
    pub fn address(&self) -> IpAddr {
        let [a, b, block, last] = self.last_address.get().octets();
        self.last_address.set(Ipv4Addr::new(a, b, block, last.strict_add(1)));
        self.last_address.get().into()
    }

    /// Writes a file in one step, as programs that watch it need, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(format!("{path}.new"), contents).unwrap();
        fs::rename(format!("{path}.new"), &path).unwrap();
        path
    }

    pub fn path(&self, name: &str) -> String {
        self.dir.join(name).display().to_string()
    }

    /// A command that sees none of the user's settings, and so no cluster of theirs.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = tethered(program);
        command.env_clear().env("HOME", &self.dir).current_dir(&self.dir);
        command.env("PATH", std::env::var_os("PATH").unwrap());
        command
    }

    /// Starts a server that prints to `<name>.log`. If it ends by itself, the test fails.
    pub fn serve(&self, name: &str, command: &mut Command) -> Process {
        let log = self.dir.join(format!("{name}.log"));
        let file = File::options().create(true).append(true).open(&log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let child = command.spawn().unwrap_or_else(|error| panic!("{name} cannot start: {error}"));
        let child = Rc::new(RefCell::new(child));
        self.servers.borrow_mut().push((name.to_owned(), Rc::downgrade(&child)));
        Process { child, log }
    }

    /// Asks a server to end, and waits until it has.
    pub fn terminate(&self, process: Process) -> ExitStatus {
        self.servers.borrow_mut().retain(|(_, child)| child.as_ptr() != Rc::as_ptr(&process.child));
        process.signal("TERM");
        let ended = || process.child.borrow_mut().try_wait().unwrap().ok_or("it runs".to_owned());
        self.wait_for("shutdown", ended)
    }

    /// The body of a successful reply, or else what went wrong.
    pub fn send(&self, request: reqwest::RequestBuilder) -> Result<String, String> {
        self.runtime.block_on(async {
            let reply = request.send().await.map_err(|error| format!("{error:?}"))?;
            let status = reply.status();
            let body = reply.text().await.map_err(|error| format!("{error:?}"))?;
            if status.is_success() { Ok(body) } else { Err(format!("{status}: {body}")) }
        })
    }

    pub fn get(&self, url: &str) -> Result<String, String> {
        self.send(self.http.get(url))
    }

    /// Repeats `probe` until it succeeds. Its error says what it saw instead.
    #[track_caller]
    pub fn wait_for<T>(&self, what: &str, mut probe: impl FnMut() -> Result<T, String>) -> T {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match probe() {
                Ok(value) => break self.note(what, value),
                Err(seen) => assert!(Instant::now() < deadline, "no {what}; last saw: {seen}"),
            }
            self.pause(Duration::from_millis(250));
        }
    }

    fn note<T>(&self, what: &str, value: T) -> T {
        println!("[{:>4} s] {what}", self.started.elapsed().as_secs());
        value
    }

    /// Lets time pass, and checks that every server is still there.
    #[track_caller]
    pub fn pause(&self, time: Duration) {
        std::thread::sleep(time);
        for (name, child) in self.servers.borrow().iter() {
            let ended = child.upgrade().and_then(|child| child.borrow_mut().try_wait().unwrap());
            assert_eq!(ended, None, "{name} has ended");
        }
    }

    fn print_ends_of_logs(&self) {
        for entry in fs::read_dir(&self.dir).into_iter().flatten().flatten() {
            if entry.path().extension().is_some_and(|extension| extension == "log") {
                let log = fs::read_to_string(entry.path()).unwrap_or_default();
                let shown =
                    if entry.file_name().to_string_lossy().starts_with("fluidlb") { 25 } else { 3 };
                println!("--- the end of {}", entry.file_name().display());
                for line in log.lines().skip(log.lines().count().saturating_sub(shown)) {
                    println!("{line:.400}");
                }
            }
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_ends_of_logs();
            println!("--- the whole logs are kept in {}", self.dir.display());
        } else {
            let _ = fs::remove_dir_all(&self.dir);
        }
    }
}

/// `Ok` if `holds`, and otherwise what was seen, for [`Host::wait_for`].
pub fn expect<T: std::fmt::Debug>(seen: T, holds: impl FnOnce(&T) -> bool) -> Result<T, String> {
    if holds(&seen) { Ok(seen) } else { Err(format!("{seen:?}")) }
}
