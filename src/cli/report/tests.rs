//! The page, on outcomes that no simulated run would give.

use super::*;
use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::control::outcome::{CallReport, Code, ObjectiveReport, PoolReport};

/// An outcome with `name` wherever a name can stand, and two services that call each other.
fn outcome(name: &str, figure: f64) -> Outcome {
    let (kind, to) = (TargetKind::DestinationRule, [(name.to_owned(), 100)].into());
    let row = Row { kind, target: name.into(), from: name.into(), to };
    let pool = |service: String| PoolReport {
        service,
        locality: name.into(),
        pods: 1,
        cores: 1.0,
        requests_per_second: figure,
        utilisation: figure,
    };
    let call = |from, to| CallReport { from, to, requests_per_second: figure };
    Outcome {
        cost_per_hour: Some(figure),
        objectives: vec![ObjectiveReport {
            name: name.into(),
            percentile: 95.0,
            limit_seconds: 0.1,
            observed_seconds: figure,
            observed_mean_seconds: figure,
            predicted_seconds: figure,
            mean_seconds: figure,
            cost_per_millisecond_hour: None,
        }],
        pools: vec![pool(name.into()), pool(format!("{name}2"))],
        calls: vec![call(0, 1), call(1, 0), call(1, 1)],
        warnings: vec![name.into()],
        ..Outcome::hold(Code::Settled, name.into(), vec![row])
    }
}

fn page(title: &str, outcomes: &[Outcome]) -> String {
    page::render(title, &Plots { outcomes, truth: None }).unwrap().into_string()
}

#[test]
fn names_stay_text_in_the_page_and_in_its_charts() {
    let name = "<b x=\"y\">";
    let outcomes = [outcome(name, 0.5), outcome(name, 0.6)];
    let figure = Plots { outcomes: &outcomes, truth: None }.figure().unwrap();
    for text in [page(name, &outcomes), figure] {
        assert!(text.contains("&lt;b x=&quot;y&quot;&gt;"));
        assert!(!text.contains("<b "));
    }
}

#[test]
fn no_figure_however_odd_spoils_the_page() {
    for figure in [0.0, 1e-300, 1e300] {
        let page = page("shop", &[outcome("backend", figure)]);
        assert_eq!(page.matches("<svg").count(), 4, "cost, latency, weights and the graph");
        assert!(!page.contains("NaN"));
    }
}

#[test]
fn a_window_without_a_model_leaves_a_gap_and_keeps_the_last_graph() {
    let blind = Outcome::hold(Code::NoTelemetry, "Nothing came.".into(), Vec::new());
    let outcomes = [outcome("backend", 0.05), blind];
    let latency = Plots { outcomes: &outcomes, truth: None }.latencies().remove(0);
    assert_eq!(latency.series[0].values, [Some(50.0), None]);
    assert_eq!(latency.series[1].values, [None, Some(50.0), None], "predicted for the next window");
    assert!(page("shop", &outcomes).contains("The call graph"));
}
