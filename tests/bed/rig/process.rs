//! Programs that the bed starts. None outlives the thread that started it.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;

/// A path in the checkout.
pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Where a pinned part is, once it is installed.
pub fn part(name: &str) -> PathBuf {
    let mut install = Command::new(checkout("tests/bed/install"));
    install.arg(name).stderr(Stdio::inherit());
    install.succeed().trim().into()
}

/// A command that the kernel kills with the calling thread, even if the test itself is killed.
pub fn tethered(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", "--"]).arg(program).stderr(Stdio::piped());
    command
}

/// Running a command to its end.
pub trait Run {
    /// Feeds it `input`, and returns its standard output or, if it fails, its standard error.
    fn attempt(&mut self, input: &str) -> Result<String, String>;

    /// The standard output of a command that must succeed.
    fn succeed(&mut self) -> String;
}

impl Run for Command {
    fn attempt(&mut self, input: &str) -> Result<String, String> {
        let spawned = self.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("{self:?} cannot start: {error}"));
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            // A command that fails early closes its input; its own message is the one to show.
            scope.spawn(move || stdin.write_all(input.as_bytes()));
            child.wait_with_output().unwrap()
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    #[track_caller]
    fn succeed(&mut self) -> String {
        match self.attempt("") {
            Ok(output) => output,
            Err(error) => panic!("{self:?} failed: {error}"),
        }
    }
}

/// A server. Dropping it kills it.
pub struct Process {
    pub(super) child: Rc<RefCell<Child>>,
    pub(super) log: PathBuf,
}

impl Process {
    /// Sends a signal, named as `kill` names it.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        Command::new("sh").args(["-c", &kill]).succeed();
    }

    pub fn id(&self) -> u32 {
        self.child.borrow().id()
    }

    /// All that it, and any earlier process of its name, has printed.
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let mut child = self.child.borrow_mut();
        let _ = child.kill().and_then(|()| child.wait());
    }
}
