//! Reproduces the results of the papers behind `fluidlb advise`, beside their printed figures.
//!
//! ```text
//! cargo run --release --example papers
//! ```

use std::f64::consts::TAU;

use fluidlb::advice::chain::Chain;
use fluidlb::advice::hedge::{Delays, Demand, Service, Shape};
use fluidlb::advice::pool::Pool;
use fluidlb::sim::dispatch::chain::{Fleet, Policy};
use fluidlb::sim::dispatch::cloning::{self, Cloning, Copies, Dispatch};
use itertools::iproduct;
use rayon::prelude::*;

const SEED: u64 = 1;

/// An approximation's response time, if it converges.
type Method = fn(&Pool) -> Option<f64>;

fn main() -> anyhow::Result<()> {
    pool_errors()?;
    day_of_traffic();
    cloning_to_all()?;
    speculation()
}

/// Zhou and Woodside's table 2, on their grid of 200,000 cases.
fn pool_errors() -> anyhow::Result<()> {
    // For each band of traffic: the mean and the largest error of AB, SS and RF, and the share of
    // cases in which RF's iteration failed.
    let printed = [
        (0.0, 1.0, [[0.01496, 0.2020], [0.05791, 0.1697], [0.01866, 0.2487]], 0),
        (1.0, 3.0, [[0.01441, 0.2169], [0.008969, 0.1919], [0.02556, 0.1532]], 41),
        (3.0, 10.0, [[0.001019, 0.06617], [0.002056, 0.1926], [0.00345, 0.08451]], 73),
        (10.0, 36.0, [[0.0002134, 0.02289], [0.001604, 0.1932], [0.002931, 0.09561]], 79),
    ];
    println!("Zhou and Woodside, table 2: relative errors, with the printed ones in brackets");
    println!("TRAFFIC  METHOD  MEAN               LARGEST          NOT CONVERGED");
    for (low, high, errors, failures) in printed {
        let pools =
            iproduct!((2..=50).step_by(2), (5..=1000).step_by(5), 1..=10).map(|(m, n, step)| {
                let traffic = low + (high - low) * f64::from(step) / 10.0;
                Pool::new(n, m, 1.0, f64::from(n) / (f64::from(m) * traffic))
            });
        let pools: Vec<Pool> = pools.collect::<Result<_, _>>()?;
        let methods: [(_, Method); 3] = [
            ("AB", |pool| Some(pool.arrival_binomial())),
            ("SS", |pool| Some(pool.single_server())),
            ("RF", relaxed_rolia_franks),
        ];
        for ((name, method), [printed_mean, printed_max]) in methods.into_iter().zip(errors) {
            let error = |pool: &Pool| Some((method(pool)? / pool.exact() - 1.0).abs());
            let errors: Vec<f64> = pools.par_iter().filter_map(error).collect();
            let mean = errors.iter().sum::<f64>() / errors.len() as f64;
            let max = errors.iter().copied().fold(0.0, f64::max);
            let failed = 100.0 * (1.0 - errors.len() as f64 / pools.len() as f64);
            println!(
                "{:<8} {name:<7} {mean:.5} ({printed_mean:.5})  {max:.4} ({printed_max:.4})  \
                 {failed:.0}% ({}%)",
                format!("{low}-{high}"),
                if name == "RF" { failures } else { 0 },
            );
        }
    }
    Ok(())
}

/// RF as the paper solves it, by iteration with a relaxation of 0.2. `None` if that never settles.
fn relaxed_rolia_franks(pool: &Pool) -> Option<f64> {
    let mut response = 1.0;
    (0..1000).find_map(|_| {
        // No response is longer than a thousand clients' services; the cap keeps a swing finite.
        let change = pool.rolia_franks_update(response).min(2000.0) - response;
        response += 0.2 * change;
        (change.abs() < 1e-6).then_some(response)
    })
}

/// The JFIQ paper's section IV-F: 43 million requests of 100 ms under the autoscaler.
fn day_of_traffic() {
    const DAY: f64 = 864_000.0;
    let load = |time: f64| 50.0 - 20.0 * (TAU * time / DAY).cos();
    println!("\nThe JFIQ paper's day of traffic, simulated");
    println!("IDLE  INSTANCE-HOURS  MEAN RESPONSE");
    let row = |(idle, hours, milliseconds): (f64, u32, u32)| {
        let limits = (1..=120).map(|instances| Chain::new(1.0, instances).thresholds(idle));
        let limits: Vec<_> = limits.map(|(up, down)| (up, down.unwrap_or(1.0))).collect();
        let fleet = Fleet {
            policy: Policy::FirstIdle,
            instances: 43,
            load: &load,
            thresholds: Some(&limits),
        };
        let day = fleet.simulate(DAY, SEED);
        let (used, response) = (24.0 * day.instances, 100.0 * day.response);
        format!("{idle:<5} {used:.0} ({hours})     {response:.1} ms ({milliseconds} ms)")
    };
    let rows: Vec<_> = [(0.6, 1560, 106), (0.8, 1620, 102)].into_par_iter().map(row).collect();
    println!("{}", rows.join("\n"));
}

fn simulate(
    servers: u32,
    arrival_rate: f64,
    demand: cloning::Demand,
    copies: Copies,
) -> cloning::Measured {
    let (servers, dispatch) = (servers as usize, Dispatch::ShortestQueue);
    let (arrival_delay, cancellation_delay) = (0.0, 0.0);
    Cloning { servers, arrival_rate, demand, dispatch, copies, arrival_delay, cancellation_delay }
        .simulate(1_000_000, SEED)
}

/// The thesis's figure 6.3.
fn cloning_to_all() -> anyhow::Result<()> {
    let demand = Demand::named(Shape::Dolly, 4.691 / 4.7)?;
    println!("\nThe thesis, figure 6.3: cloning to all. Its text: the best factor falls as load");
    println!(
        "grows, is 1 above 0.6 requests/s a server, and simulation follows the model closely."
    );
    println!("RATE  BEST FACTOR  RESPONSE  SIMULATED");
    for rate in [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.55, 0.6, 0.7] {
        let factors =
            Service::new(demand.clone(), 13, rate * demand.mean())?.cloning(Delays::default());
        let stable = factors.iter().filter_map(|cloned| Some((cloned.to_all?, cloned.copies)));
        let Some((response, copies)) = stable.min_by(|a, b| a.0.total_cmp(&b.0)) else { continue };
        let to_all = Copies::Cluster(copies as usize);
        let simulated = simulate(copies, rate * f64::from(copies), cloning::Demand::Dolly, to_all);
        println!("{rate:<5} {copies:<12} {response:<9.3} {:.3}", simulated.response);
    }
    Ok(())
}

/// The thesis's figure 6.9.
fn speculation() -> anyhow::Result<()> {
    let (scale, shape) = (0.5, 2.1);
    let demand = Demand::named(Shape::Pareto(shape), scale * shape / (shape - 1.0))?;
    println!(
        "\nThe thesis, figure 6.9: speculation. Its text: (a) is very close to 1; (b) is close"
    );
    println!(
        "until load is high, less so with more copies; (c) is below 1 at low load, and at every"
    );
    println!("load for the single copy. (a) and (b) are simulated over modelled utilisation and");
    println!("response; (c) is the simulated response over that without copies.");
    println!("COPIES AFTER     UTILISATION  (a)    (b)    (c)");
    let scenarios: [&[f64]; 3] = [&[1.5], &[0.7, 1.0], &[0.3, 0.6, 0.9]];
    for (triggers, utilisation) in iproduct!(scenarios, [0.3, 0.5, 0.7, 0.9]) {
        let unhedged = utilisation * demand.mean() / demand.copied(triggers).work;
        let modelled = Service::new(demand.clone(), 10, unhedged)?.speculation(triggers);
        let run = |triggers| {
            let (rate, pareto) =
                (10.0 * unhedged / demand.mean(), cloning::Demand::Pareto { scale, shape });
            simulate(10, rate, pareto, Copies::Speculative(triggers))
        };
        let (hedged, plain) = rayon::join(|| run(triggers), || run(&[]));
        println!(
            "{:<16} {utilisation:<12} {:.3}  {:.3}  {:.3}",
            format!("{triggers:?}"),
            hedged.utilisation / utilisation,
            hedged.response / modelled.response.unwrap_or(f64::INFINITY),
            hedged.response / plain.response,
        );
    }
    Ok(())
}
