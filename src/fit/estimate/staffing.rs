//! A pool's pods as its requests met them: how many there were, and how large.

use itertools::Itertools;

use crate::fit::setup::Capacity;
use crate::fit::topology::observed::Observed;

/// A pod was away if this many of its turns passed it by, and this share of its pool's requests.
const MISSED_TURNS: f64 = 20.0;
const MISSED_SHARE: f64 = 0.05;

/// The pods of one pool.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Staffing {
    /// What each pod serves with. Where they differ, it is what makes the pool as busy as its
    /// fullest pods.
    pub capacity: Capacity,
    /// The share of its requests that those pods served.
    pub on_the_fullest: f64,
    /// The mean number of pods that a request found.
    pub pods: f64,
    /// Whether the same pods served from the window's start to its end.
    pub is_steady: bool,
}

impl Staffing {
    pub fn of(observed: &Observed, pool: usize) -> Self {
        let facts = &observed.pools.facts;
        if facts[pool].members.is_empty() {
            // A pool that the window does not show is taken to be like the others of its service.
            let is_alike = |&other: &usize| {
                facts[other].service == facts[pool].service && !facts[other].members.is_empty()
            };
            let alike = (0..facts.len()).find(is_alike).map(|other| Self::of(observed, other));
            let capacity = alike.map_or(Capacity::Unknown, |alike| alike.capacity);
            let pods = facts[pool].pods.into();
            return Self { capacity, on_the_fullest: 1.0, pods, is_steady: true };
        }
        let turns = Turns::of(observed, pool);
        let members = turns.len() as f64;
        let away = turns.iter().map(|pod| pod.missed).sum::<f64>();
        let requests = observed.visits_at[pool].len() as f64;
        let is_steady = away == 0.0 && facts[pool].pods as usize >= turns.len();
        let pods =
            if is_steady { facts[pool].pods.into() } else { members - away / requests.max(1.0) };
        let (capacity, on_the_fullest) = fullest(observed, &turns, is_steady);
        Self { capacity, on_the_fullest, pods: f64::max(pods, 1.0), is_steady }
    }
}

/// One pod's part in its pool's requests.
struct Turns {
    pod: usize,
    served: f64,
    /// The requests that came while it was away.
    missed: f64,
    last: usize,
}

impl Turns {
    fn of(observed: &Observed, pool: usize) -> Vec<Self> {
        let (members, visits) = (&observed.pools.facts[pool].members, &observed.visits_at[pool]);
        let long = (MISSED_TURNS * members.len() as f64).max(MISSED_SHARE * visits.len() as f64);
        let reach = |pod: &mut Self, turn: usize| {
            let gap = (turn - std::mem::replace(&mut pod.last, turn)) as f64;
            pod.missed += if gap > long { gap } else { 0.0 };
        };
        let mut pods = members
            .iter()
            .map(|&pod| Self { pod, served: 0.0, missed: 0.0, last: 0 })
            .collect_vec();
        for (turn, &visit) in visits.iter().enumerate() {
            let member = members.partition_point(|&pod| pod < observed.traffic.visits[visit].pod);
            pods[member].served += 1.0;
            reach(&mut pods[member], turn);
        }
        pods.iter_mut().for_each(|pod| reach(pod, visits.len()));
        pods
    }
}

/// The cores of one pod of the roster, if they are declared.
pub(crate) fn cores_of(observed: &Observed, pod: usize) -> Option<f64> {
    match observed.setup.placements[pod].capacity {
        Capacity::Cores(cores) => Some(cores),
        Capacity::Workers(_) | Capacity::Unknown => None,
    }
}

/// The capacity that stands for `pods`, and the share of requests at the size that decides it.
fn fullest(observed: &Observed, pods: &[Turns], is_steady: bool) -> (Capacity, f64) {
    let sized = pods.iter().filter_map(|pod| Some((cores_of(observed, pod.pod)?, pod.served)));
    let sized = sized.sorted_by(|a, b| a.0.total_cmp(&b.0)).collect_vec();
    let Some(&(smallest, _)) = sized.first() else {
        return (observed.setup.placements[pods[0].pod].capacity, 1.0);
    };
    let served = |pods: &[(f64, f64)]| pods.iter().map(|(_, served)| served).sum::<f64>();
    let total = served(&sized).max(1.0);
    let of_size = |alike: &[(f64, f64)]| {
        let share = served(alike).max(1.0) / total;
        // Least-request dispatch spares a small pod, which then goes further.
        let pressure =
            if is_steady { share * sized.len() as f64 / alike.len() as f64 } else { 1.0 };
        ((alike[0].0 / pressure * 100.0).round() / 100.0, share)
    };
    let sizes = sized.chunk_by(|a, b| a.0 == b.0).map(of_size);
    match sizes.min_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((cores, share)) if share < 1.0 => (Capacity::Cores(cores.max(smallest)), share),
        _ => (Capacity::Cores(smallest), 1.0),
    }
}
