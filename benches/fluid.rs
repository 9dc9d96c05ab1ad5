//! `solve` against LINE's fluid solver, and EM against phasedist's, in one run. The two are
//! installed from PyPI into the user's cache on first use.

use std::env;
use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, ensure};
use fluidlb::model::fluid::PhaseType;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp1, Gamma, LogNormal};
use rand_pcg::Pcg64;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const RIVALS: [&str; 2] = ["line-solver==3.0.8.0", "phasedist==0.2.1"];
const SAMPLES: usize = 1000;
const PHASES: usize = 4;

fn main() -> anyhow::Result<()> {
    // `cargo test --all-targets` runs this too, without the flag.
    if !env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let python = install()?;
    solve(&python)?;
    let mut rng = Pcg64::seed_from_u64(1);
    let gamma = Gamma::new(2.5, 0.4)?.sample_iter(&mut rng).take(SAMPLES).collect();
    let lognormal = LogNormal::new(-0.5, 1.0)?.sample_iter(&mut rng).take(SAMPLES).collect();
    let cached = |_| rng.sample::<f64, _>(Exp1) * if rng.random_bool(0.9) { 0.3 } else { 7.0 };
    let mixture = (0..SAMPLES).map(cached).collect();
    for (name, samples) in [("gamma", gamma), ("lognormal", lognormal), ("mixture", mixture)] {
        fit(&python, name, samples)?;
    }
    Ok(())
}

fn solve(python: &Path) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Line {
        seconds: f64,
        populations: [f64; 3],
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_fluidlb"));
    command.current_dir(ROOT).args(["solve", "examples/networks/closed-cycle.yaml", "-o", "json"]);
    let answer: Value = serde_json::from_slice(&command.output()?.stdout)?;
    let ours = [0, 1, 2].map(|id| answer["queues"][id]["population"].as_f64().unwrap_or(f64::NAN));
    let seconds = median_seconds(|| command.output());
    let line: Line = ask(python, &json!({}))?;
    println!(
        "solve closed-cycle: whole process {:.2} ms, LINE warm {:.0} ms: {:.0} times faster; \
         largest error in a population {:.1}%, LINE's {:.1}%",
        seconds * 1e3,
        line.seconds * 1e3,
        line.seconds / seconds,
        100.0 * largest_error(ours),
        100.0 * largest_error(line.populations),
    );
    Ok(())
}

/// Against the closed cycle's product form, summed over all its states.
fn largest_error(populations: [f64; 3]) -> f64 {
    let weight = |present: u32, demand: f64, servers: u32| -> f64 {
        (1..=present).map(|n| demand / f64::from(n.min(servers))).product()
    };
    let states = (0..=50).flat_map(|a| (0..=50 - a).map(move |b| [50 - a - b, a, b]));
    let weigh = |n: [u32; 3]| weight(n[0], 5.0, 50) * weight(n[1], 0.5, 4) * weight(n[2], 1.0, 8);
    let total: f64 = states.clone().map(weigh).sum();
    let exact =
        |queue: usize| states.clone().map(|n| f64::from(n[queue]) * weigh(n)).sum::<f64>() / total;
    (0..3).map(|queue| (populations[queue] / exact(queue) - 1.0).abs()).fold(0.0, f64::max)
}

fn fit(python: &Path, name: &str, samples: Vec<f64>) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Phasedist {
        seconds: f64,
        ours: f64,
        theirs: f64,
        gave_up: bool,
    }
    let fitted = PhaseType::fit_em(&samples, PHASES).context("no fit")?;
    let seconds = median_seconds(|| PhaseType::fit_em(black_box(&samples), PHASES));
    let phases: Vec<_> = fitted.phases().iter().map(|phase| [phase.rate, phase.onward]).collect();
    let rival: Phasedist = ask(python, &json!({"samples": samples, "phases": phases}))?;
    println!(
        "EM, {PHASES} phases, {SAMPLES} {name} samples: {:.2} ms to a log-likelihood of {:.2}, \
         phasedist {:.1} s to {:.2}: {}{:.0} times faster",
        seconds * 1e3,
        rival.ours,
        rival.seconds,
        rival.theirs,
        if rival.gave_up { "more than " } else { "" },
        rival.seconds / seconds,
    );
    Ok(())
}

fn median_seconds<T>(mut work: impl FnMut() -> T) -> f64 {
    let mut seconds = [0.0; 51].map(|_| {
        let start = Instant::now();
        black_box(work());
        start.elapsed().as_secs_f64()
    });
    *seconds.select_nth_unstable_by(25, f64::total_cmp).1
}

fn install() -> anyhow::Result<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let cache =
        cache.or_else(|| Some(env::home_dir()?.join(".cache"))).context("no home folder")?;
    let environment = cache.join("fluidlb/bench-fluid");
    let python = environment.join("bin/python");
    if !python.exists() {
        let made = Command::new("python3").args(["-m", "venv"]).arg(&environment).status()?;
        ensure!(made.success(), "cannot make {}", environment.display());
    }
    let pip = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check"];
    let installed = Command::new(&python).args(pip).args(RIVALS).status()?;
    ensure!(installed.success(), "cannot install {RIVALS:?}");
    Ok(python)
}

fn ask<T: DeserializeOwned>(python: &Path, question: &Value) -> anyhow::Result<T> {
    let mut command = Command::new(python);
    command.arg(Path::new(ROOT).join("benches/fluid.py"));
    // Some machines pin OpenBLAS to old kernels, which would slow the other side unfairly.
    command.env_remove("OPENBLAS_CORETYPE").env_remove("OPENBLAS_L2_SIZE");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    serde_json::to_writer(child.stdin.take().context("no pipe")?, question)?;
    let output = child.wait_with_output()?;
    ensure!(output.status.success(), "benches/fluid.py failed");
    Ok(serde_json::from_slice(&output.stdout)?)
}
