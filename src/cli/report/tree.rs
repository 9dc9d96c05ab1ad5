//! The call graph of a mesh of any size, always one page wide.
//!
//! Each service hangs under the caller that sends it most. The heaviest are drawn, and each caller's
//! lighter ones are counted in one line. Calls from further callers are fainter.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use maud::{Markup, html};

const WIDTH: f64 = 1_120.0;
const ROW: f64 = 38.0;
const BOX_HEIGHT: f64 = 32.0;
const GAP: f64 = 44.0;
const MOST_COLUMNS: usize = 5;
/// More than these services do not fit on a page. Then the heaviest are drawn, with their callers.
const ALL: usize = 48;
const HEAVIEST: usize = 28;
/// The width of a wide letter in a box.
const LETTER: f64 = 7.6;

/// The calls from one service to another.
pub struct Edge<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub weight: f64,
}

/// A box: one service, or the rest of what one calls.
struct Node<'a> {
    services: Vec<&'a str>,
    is_rest: bool,
    parent: Option<usize>,
    column: usize,
    row: usize,
}

struct Tree<'a> {
    children: BTreeMap<Option<&'a str>, Vec<&'a str>>,
    shown: BTreeSet<&'a str>,
    nodes: Vec<Node<'a>>,
    rows: usize,
}

/// Draws `edges`. `note` gives the second line of a box, for the services in it.
pub fn render(edges: &[Edge], note: impl Fn(&[&str]) -> String) -> Markup {
    let Tree { nodes, rows, .. } = Tree::new(edges);
    let columns = nodes.iter().map(|node| node.column + 1).max().unwrap_or(1) as f64;
    let width = ((WIDTH - 2.0 - GAP * (columns - 1.0)) / columns).min(260.0);
    let pitch = ((WIDTH - 2.0 - width) / (columns - 1.0).max(1.0)).min(width + 160.0);
    let corner =
        |at: usize| (1.0 + nodes[at].column as f64 * pitch, 1.0 + nodes[at].row as f64 * ROW);
    let boxes = nodes
        .iter()
        .enumerate()
        .flat_map(|(at, node)| node.services.iter().map(move |&name| (name, at)));
    let box_of: BTreeMap<&str, usize> = boxes.collect();
    let mut lines = BTreeMap::<_, f64>::new();
    for edge in edges.iter().filter(|edge| box_of[edge.from] != box_of[edge.to]) {
        *lines.entry((box_of[edge.from], box_of[edge.to])).or_default() += edge.weight;
    }
    let heaviest = lines.values().fold(f64::MIN_POSITIVE, |most, &weight| most.max(weight));
    let curve = |from: usize, to: usize| {
        let ((from_x, from_y), (x, y)) = (corner(from), corner(to));
        let (from_y, y) = (from_y + BOX_HEIGHT / 2.0, y + BOX_HEIGHT / 2.0);
        // Within a column, and backwards, a line leaves on the left so that it stays on the page.
        let start = if from_x < x { from_x + width } else { from_x };
        let bend = if from_x < x { start.midpoint(x) } else { (x - GAP / 2.0).max(0.0) };
        format!("M{start:.0} {from_y}C{bend:.0} {from_y} {bend:.0} {y} {x:.0} {y}")
    };
    let letters = ((width - 16.0) / LETTER) as usize;
    html! {
        svg.tree viewBox={"0 0 " (WIDTH) " " (rows as f64 * ROW)} role="img" aria-label="The call graph" {
            @for (&(from, to), weight) in &lines {
                @let is_main = nodes[to].parent == Some(from);
                @if is_main || !(nodes[from].is_rest || nodes[to].is_rest) {
                    path.further[!is_main] d=(curve(from, to)) stroke-width=(format!("{:.1}", 1.0 + 9.0 * weight / heaviest)) {}
                }
            }
            @for (at, node) in nodes.iter().enumerate() {
                @let (x, y) = corner(at);
                @let name = if node.services.len() > 1 { format!("{} more services", node.services.len()) } else { node.services[0].to_owned() };
                g.rest[node.services.len() > 1] {
                    title { (node.services.join(", ")) }
                    rect x=(x) y=(y) width=(width) height=(BOX_HEIGHT) rx="5" {}
                    text.name x=(x + 8.0) y=(y + 13.0) { (shortened(&name, letters)) }
                    text x=(x + 8.0) y=(y + 27.0) { (shortened(&note(&node.services), letters * 6 / 5)) }
                }
            }
        }
    }
}

impl<'a> Tree<'a> {
    fn new(edges: &[Edge<'a>]) -> Self {
        let mut received = BTreeMap::<&str, f64>::new();
        let mut parents = BTreeMap::new();
        for edge in edges.iter().sorted_by(|a, b| b.weight.total_cmp(&a.weight)) {
            received.entry(edge.from).or_default();
            *received.entry(edge.to).or_default() += edge.weight;
            let mut callers =
                std::iter::successors(Some(edge.from), |name| parents.get(name).copied());
            if !callers.contains(&edge.to) {
                parents.entry(edge.to).or_insert(edge.from);
            }
        }
        let ranked = received
            .keys()
            .copied()
            .sorted_by(|a, b| received[b].total_cmp(&received[a]))
            .collect_vec();
        let with_callers =
            |&name: &&'a str| std::iter::successors(Some(name), |name| parents.get(name).copied());
        let children =
            ranked.iter().map(|&name| (parents.get(name).copied(), name)).into_group_map();
        let mut tree = Self {
            shown: ranked
                .iter()
                .take(if ranked.len() > ALL { HEAVIEST } else { ALL })
                .flat_map(with_callers)
                .collect(),
            children: children.into_iter().collect(),
            nodes: Vec::new(),
            rows: 0,
        };
        tree.place_under(None, None, 0);
        tree
    }

    /// Places what `caller`, in the box `parent`, calls. A caller stands beside the first of them.
    fn place_under(&mut self, caller: Option<&'a str>, parent: Option<usize>, depth: usize) {
        let called = self.children.get(&caller).cloned().unwrap_or_default();
        let (shown, mut rest): (Vec<_>, Vec<_>) =
            called.into_iter().partition(|it| self.shown.contains(it));
        let column = depth.min(MOST_COLUMNS - 1);
        for name in shown {
            let row = self.rows;
            self.nodes.push(Node { services: vec![name], is_rest: false, parent, column, row });
            self.rows += usize::from(column == MOST_COLUMNS - 1);
            self.place_under(Some(name), Some(self.nodes.len() - 1), depth + 1);
            self.rows = self.rows.max(row + 1);
        }
        let mut next = 0;
        while let Some(&name) = rest.get(next) {
            rest.extend(self.children.get(&Some(name)).into_iter().flatten());
            next += 1;
        }
        if !rest.is_empty() {
            self.nodes.push(Node { services: rest, is_rest: true, parent, column, row: self.rows });
            self.rows += 1;
        }
    }
}

/// Keeps the end, which is where the names of zones and of a namespace's services differ.
pub fn shortened(text: &str, letters: usize) -> String {
    match text.chars().count().checked_sub(letters) {
        None | Some(0) => text.into(),
        Some(over) => std::iter::once('…').chain(text.chars().skip(over + 1)).collect(),
    }
}
