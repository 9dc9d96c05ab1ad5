//! Running the binary.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

/// The binary, started from the checkout's root so that `examples/...` resolves.
pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fluidlb"));
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

fn run(args: &[&str]) -> Output {
    command().args(args).output().expect("the binary starts")
}

/// The standard output of a command that must succeed.
pub fn stdout(args: &[&str]) -> String {
    let output = run(args);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{args:?} failed: {stderr}");
    String::from_utf8(output.stdout).expect("output is UTF-8")
}

/// The answer of a command that must succeed, under `-o json`.
pub fn json(args: &[&str]) -> Value {
    serde_json::from_str(&stdout(&[args, &["-o", "json"]].concat())).expect("output is JSON")
}

/// The number at a JSON pointer, which must be there.
pub fn number(answer: &Value, pointer: &str) -> f64 {
    answer.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("{pointer}: {answer}"))
}

/// The standard error of a command that must exit with `code`.
pub fn failure(args: &[&str], code: i32) -> String {
    let output = run(args);
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(code), "{args:?}: {stderr}");
    stderr
}

/// A file of the data sets that are kept outside the repository. Tests that call this are ignored
/// unless `tests/run` finds the data.
pub fn shared(path: &str) -> String {
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared");
    let root = std::env::var_os("FLUIDLB_SHARED").map_or(beside, PathBuf::from);
    root.join(path).to_string_lossy().into_owned()
}
