//! An assessment in the terminal.

use std::io;

use crate::cli::output;
use crate::cli::wording::{self, Wording};
use crate::control::assess::assessment::Assessment;
use crate::units::amount;

/// The table ranks this many services; JSON and the report have them all.
const RANKED: usize = 10;

pub fn print(assessment: &Assessment) -> io::Result<()> {
    let words = Wording(assessment);
    [words.headline(), words.summary(), words.telemetry(), String::new()]
        .iter()
        .try_for_each(output::line)?;
    let compared = words
        .compared()
        .into_iter()
        .map(|(name, figures)| [name].into_iter().chain(figures).collect());
    output::table(&["", "NOW", "WITH FLUIDLB", "LOCALITY FAILOVER"], compared)?;
    output::line("")?;
    [words.failover()].into_iter().chain(words.headroom()).try_for_each(output::line)?;

    let (first, rest) = assessment.services.split_at(RANKED.min(assessment.services.len()));
    let mut ranking: Vec<Vec<String>> = (first.iter())
        .map(|it| {
            vec![
                it.name.clone(),
                it.namespace.clone(),
                amount(it.cost_per_month),
                amount(it.saving_per_month),
            ]
        })
        .collect();
    if !rest.is_empty() {
        let (cost, saving) = rest
            .iter()
            .fold((0.0, 0.0), |sum, it| (sum.0 + it.cost_per_month, sum.1 + it.saving_per_month));
        ranking.push(vec![
            format!("and {} more", rest.len()),
            String::new(),
            amount(cost),
            amount(saving),
        ]);
    }
    if !ranking.is_empty() {
        output::line("")?;
        output::table(&["SERVICE", "NAMESPACE", "COST/MONTH", "SAVING/MONTH"], ranking)?;
    }

    let zones = words.zones();
    let header: Vec<&str> =
        ["COST/MONTH FROM \\ TO"].into_iter().chain(zones.iter().map(|zone| zone.1)).collect();
    let cell = |from: &str, to: &str| match words.between(from, to).map(|flow| flow.cost_per_month)
    {
        Some(cost) if cost.now + cost.settled > 0.0 => {
            format!("{} → {}", amount(cost.now), amount(cost.settled))
        }
        _ => "-".to_owned(),
    };
    let row = |&(from, short): &(&str, &str)| {
        [short.to_owned()].into_iter().chain(zones.iter().map(|(to, _)| cell(from, to))).collect()
    };
    output::line("")?;
    output::table(&header, zones.iter().map(row))?;
    list("Left alone:", &wording::left_alone(&assessment.left_alone))?;
    list("This rests on:", &assessment.assumptions)
}

fn list(title: &str, lines: &[String]) -> io::Result<()> {
    if !lines.is_empty() {
        output::line("")?;
        output::line(title)?;
    }
    lines.iter().try_for_each(|line| output::line(format!("  {line}")))
}
