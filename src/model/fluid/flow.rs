//! Sparse balance equations: what enters a class is what comes from outside, plus what the other
//! classes pass on.
//!
//! Call graphs have few loops. With the classes in depth-first order, Gaussian elimination is a
//! single pass over the routes, and fills in only along loops.

use std::collections::BTreeMap;
use std::ops::{AddAssign, Div, Mul, Sub};

use super::{ClassId, Network};
use crate::model::Real;

/// The part of a network that can be reached from some classes. Its nodes are positions in
/// `classes`.
#[derive(Debug, Clone)]
pub struct Graph<R> {
    pub classes: Vec<ClassId>,
    /// For each node, the nodes that route to it, and with what probability.
    incoming: Vec<Vec<(usize, R)>>,
}

impl<R: Real> Graph<R> {
    /// Follows routes from `roots`, but only those into classes that `enters` accepts.
    pub fn reachable(
        network: &Network<R>,
        roots: impl IntoIterator<Item = ClassId>,
        enters: impl Fn(ClassId) -> bool,
    ) -> Self {
        let classes = callers_first(network, roots, &enters);
        let mut nodes = vec![0; network.classes.len()];
        for (node, &class) in classes.iter().enumerate() {
            nodes[class] = node;
        }
        let mut incoming = vec![Vec::new(); classes.len()];
        for (node, &class) in classes.iter().enumerate() {
            for &(to, share) in network.classes[class].routes.iter().filter(|(to, _)| enters(*to)) {
                incoming[nodes[to]].push((node, share));
            }
        }
        Self { classes, incoming }
    }

    /// The same graph without derivatives.
    pub fn real(&self) -> Graph<f64> {
        let real = |routes: &Vec<(usize, R)>| routes.iter().map(|(n, p)| (*n, p.re())).collect();
        Graph { classes: self.classes.clone(), incoming: self.incoming.iter().map(real).collect() }
    }

    /// The flow through each node, given what arrives there from outside.
    pub fn flows(&self, arrivals: impl Fn(usize) -> R) -> Vec<R> {
        self.solve(arrivals, |_| R::one())
    }

    /// The first class whose loop has no way out. With one, the equations are singular.
    pub fn trap(&self) -> Option<ClassId> {
        // Rounding can leave a sealed loop a leak of about 1e-16 of either sign.
        let (visits, _) = self.real().eliminate(|_| 1.0, |_| 1.0);
        visits.iter().position(|count| !(0.0..1e12).contains(count)).map(|node| self.classes[node])
    }

    /// Solves `x[j] = gain(j) * (arrivals(j) + Σ x[i] * P[i][j])`, in real or complex numbers. No
    /// gain may exceed 1 in magnitude, which is why no pivoting is needed.
    pub fn solve<T: Field<R>>(
        &self,
        arrivals: impl Fn(usize) -> R,
        gain: impl Fn(usize) -> T,
    ) -> Vec<T> {
        let (mut values, unknowns) = self.eliminate(arrivals, gain);
        for (node, later) in unknowns.iter().enumerate().rev() {
            for (&other, &weight) in later {
                let term = weight * values[other];
                values[node] += term;
            }
        }
        values
    }

    /// Writes each node as a known value plus multiples of later nodes.
    fn eliminate<T: Field<R>>(
        &self,
        arrivals: impl Fn(usize) -> R,
        gain: impl Fn(usize) -> T,
    ) -> (Vec<T>, Vec<BTreeMap<usize, T>>) {
        let mut values: Vec<T> = Vec::with_capacity(self.classes.len());
        let mut unknowns: Vec<BTreeMap<usize, T>> = Vec::with_capacity(self.classes.len());
        for (node, routes) in self.incoming.iter().enumerate() {
            let mut known = T::from(arrivals(node));
            let mut terms = BTreeMap::new();
            for &(from, share) in routes {
                if from < node && unknowns[from].is_empty() {
                    known += values[from] * share;
                } else {
                    add_term(&mut terms, from, T::from(share));
                }
            }
            while let Some(earlier) = terms.first_entry().filter(|term| *term.key() < node) {
                let (from, weight) = earlier.remove_entry();
                known += weight * values[from];
                for (&other, &factor) in &unknowns[from] {
                    add_term(&mut terms, other, weight * factor);
                }
            }
            let mut gain = gain(node);
            if let Some(returning) = terms.remove(&node) {
                gain = gain / (T::from(R::one()) - gain * returning);
            }
            terms.values_mut().for_each(|weight| *weight = *weight * gain);
            values.push(known * gain);
            unknowns.push(terms);
        }
        (values, unknowns)
    }
}

/// `R` itself, or complex numbers over it.
pub trait Field<R>:
    Copy
    + From<R>
    + AddAssign
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Mul<R, Output = Self>
    + Div<Output = Self>
{
}

impl<R, T> Field<R> for T where
    T: Copy
        + From<R>
        + AddAssign
        + Sub<Output = T>
        + Mul<Output = T>
        + Mul<R, Output = T>
        + Div<Output = T>
{
}

fn add_term<T: Copy + AddAssign>(terms: &mut BTreeMap<usize, T>, node: usize, weight: T) {
    terms.entry(node).and_modify(|sum| *sum += weight).or_insert(weight);
}

/// Reverse postorder, in which only the routes that close a loop point backwards.
fn callers_first<R>(
    network: &Network<R>,
    roots: impl IntoIterator<Item = ClassId>,
    enters: impl Fn(ClassId) -> bool,
) -> Vec<ClassId> {
    let mut seen = vec![false; network.classes.len()];
    let mut is_new = |class: ClassId| !std::mem::replace(&mut seen[class], true);
    let visit = |class: ClassId| (class, network.classes[class].routes.iter());
    let (mut order, mut path) = (Vec::new(), Vec::new());
    for root in roots {
        path.extend(is_new(root).then(|| visit(root)));
        while let Some((class, routes)) = path.last_mut() {
            if let Some(&(next, _)) = routes.find(|&&(to, _)| enters(to) && is_new(to)) {
                path.push(visit(next));
            } else {
                order.push(*class);
                path.pop();
            }
        }
    }
    order.reverse();
    order
}
