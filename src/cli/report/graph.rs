//! The call graph: a box for each service, a bar for each of its localities, callers on the left.

use itertools::Itertools;
use maud::{Markup, html};

use super::tree::shortened;
use crate::control::outcome::{CallReport, Outcome, PoolReport};
use crate::units::{percent, significant};

const BOX_WIDTH: f64 = 196.0;
const BAR_WIDTH: f64 = 56.0;
const COLUMN_GAP: f64 = 90.0;
const BOX_GAP: f64 = 16.0;
const LINE_HEIGHT: f64 = 20.0;
/// Longer names would leave their box. The whole name shows on hover.
const SERVICE_LETTERS: usize = 22;
const LOCALITY_LETTERS: usize = 11;

struct Node<'a> {
    service: &'a str,
    /// Positions in the outcome's pools.
    pools: Vec<usize>,
    x: f64,
    y: f64,
}

impl Node<'_> {
    fn height(&self) -> f64 {
        LINE_HEIGHT * (self.pools.len() as f64 + 1.5)
    }

    /// The middle of the line of its pool at position `rank`.
    fn line(&self, rank: usize) -> f64 {
        self.y + LINE_HEIGHT * (rank as f64 + 1.75)
    }
}

pub fn render(outcome: &Outcome) -> Markup {
    let Outcome { pools, calls, .. } = outcome;
    let nodes = layout(pools, calls);
    let mut anchors = vec![(0.0, 0.0); pools.len()];
    for node in &nodes {
        for (rank, &pool) in node.pools.iter().enumerate() {
            anchors[pool] = (node.x, node.line(rank));
        }
    }
    let width = nodes.iter().map(|node| node.x + BOX_WIDTH).fold(0.0, f64::max) + 1.0;
    let height = nodes.iter().map(|node| node.y + node.height()).fold(0.0, f64::max) + 1.0;
    let busiest =
        calls.iter().map(|call| call.requests_per_second).fold(f64::MIN_POSITIVE, f64::max);
    html! {
        svg.graph width=(width) height=(height) viewBox={"0 0 " (width) " " (height)} role="img" aria-label="The call graph" {
            @for call in calls {
                path d=(curve(anchors[call.from], anchors[call.to]))
                    stroke-width=(format!("{:.1}", 0.4 + 7.0 * call.requests_per_second / busiest)) {
                    title {
                        (name(&pools[call.from])) " → " (name(&pools[call.to])) ": "
                        (significant(call.requests_per_second, 3)) " a second"
                    }
                }
            }
            @for node in &nodes { (service(node, pools)) }
        }
    }
}

fn service(node: &Node, pools: &[PoolReport]) -> Markup {
    let bar = node.x + BOX_WIDTH - BAR_WIDTH - 42.0;
    html! {
        rect.box x=(node.x) y=(node.y) width=(BOX_WIDTH) height=(node.height()) rx="6" {}
        text.service x=(node.x + 8.0) y=(node.line(0) - LINE_HEIGHT) {
            title { (node.service) }
            (shortened(node.service, SERVICE_LETTERS))
        }
        @for (rank, pool) in node.pools.iter().map(|&pool| &pools[pool]).enumerate() {
            @let y = node.line(rank);
            g {
                title {
                    (name(pool)) ": " (pool.pods) " × " (significant(pool.cores, 2)) " cores, "
                    (significant(pool.requests_per_second, 3)) " requests a second"
                }
                text x=(node.x + 8.0) y=(y) { (shortened(locality(pool), LOCALITY_LETTERS)) " ×" (pool.pods) }
                rect.track x=(bar) y=(y - 4.0) width=(BAR_WIDTH) height="8" {}
                rect class=(heat(pool.utilisation)) x=(bar) y=(y - 4.0) height="8"
                    width=(format!("{:.1}", BAR_WIDTH * pool.utilisation.clamp(0.0, 1.0))) {}
                text x=(node.x + BOX_WIDTH - 6.0) y=(y) text-anchor="end" { (percent(pool.utilisation)) }
            }
        }
    }
}

fn layout<'a>(pools: &'a [PoolReport], calls: &[CallReport]) -> Vec<Node<'a>> {
    let services = pools.iter().map(|pool| pool.service.as_str()).unique().collect_vec();
    let service_of = |pool: &PoolReport| services.iter().position(|&name| name == pool.service);
    let service_of = pools.iter().filter_map(service_of).collect_vec();
    let edges = calls.iter().map(|call| (service_of[call.from], service_of[call.to]));
    let edges = edges.unique().collect_vec();
    let order = by_depth(services.len(), &edges);
    let mut depths = vec![0; services.len()];
    order.iter().for_each(|&(service, depth)| depths[service] = depth);

    let mut filled = vec![1.0; services.len()];
    let mut nodes = Vec::new();
    for (service, depth) in order {
        // Calls that skip this column need room above its first box.
        if filled[depth] == 1.0
            && edges.iter().any(|&(a, b)| depths[a] < depth && depth < depths[b])
        {
            filled[depth] += 5.0 * LINE_HEIGHT;
        }
        let node = Node {
            service: services[service],
            pools: service_of.iter().positions(|&own| own == service).collect(),
            x: 1.0 + depth as f64 * (BOX_WIDTH + COLUMN_GAP),
            y: filled[depth],
        };
        filled[depth] += node.height() + BOX_GAP;
        nodes.push(node);
    }
    nodes
}

/// Each service with the length of the longest chain of calls that leads to it, in an order that
/// keeps those with one caller together. Calls that close a circle are left out of the count.
fn by_depth(services: usize, edges: &[(usize, usize)]) -> Vec<(usize, usize)> {
    let callers = edges.iter().filter(|(a, b)| a != b).map(|&(a, b)| (b, a)).into_group_map();
    let mut order: Vec<(usize, usize)> = Vec::new();
    let mut position = vec![None; services];
    let callers_of = |service| callers.get(&service).into_iter().flatten();
    while let Some(next) = (0..services).filter(|&s| position[s].is_none()).min_by_key(|&service| {
        let waiting = callers_of(service).filter(|&&caller| position[caller].is_none()).count();
        (waiting, callers_of(service).filter_map(|&caller| position[caller]).min())
    }) {
        let placed = callers_of(next).filter_map(|&caller| position[caller]);
        let depth = placed.map(|at: usize| order[at].1 + 1).max().unwrap_or(0);
        position[next] = Some(order.len());
        order.push((next, depth));
    }
    order
}

/// From the right of one pool's line to the left of another's.
fn curve((from_x, from_y): (f64, f64), (x, y): (f64, f64)) -> String {
    let (start, bend) = (from_x + BOX_WIDTH, COLUMN_GAP / 2.0);
    format!("M{start} {from_y}C{} {from_y} {} {y} {x} {y}", start + bend, x - bend)
}

fn heat(utilisation: f64) -> &'static str {
    match utilisation {
        ..0.7 => "cool",
        ..0.9 => "warm",
        _ => "hot",
    }
}

fn locality(pool: &PoolReport) -> &str {
    if pool.locality.is_empty() { "unplaced" } else { &pool.locality }
}

fn name(pool: &PoolReport) -> String {
    format!("{} in {}", pool.service, locality(pool))
}
