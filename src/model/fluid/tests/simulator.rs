//! The stochastic network that the fluid model approximates, request by request.

use rand::RngExt;

use crate::model::fluid::{ClassId, Network, Queue};
use crate::sim::dispatch::farm::{Event, Farm};

/// One request's stay in one class.
pub struct Visit {
    pub class: ClassId,
    pub start: f64,
    pub end: f64,
}

/// A job is a class and the time of entering it; a timer is an arrival to a class.
type Queues = Farm<(ClassId, f64), ClassId>;

/// Every visit that starts within `duration`, from the initial state.
pub fn simulate(network: &Network<f64>, duration: f64, seed: u64) -> Vec<Visit> {
    let mut farm = Queues::new(network.queues.iter().map(|queue| cores(*queue)), seed);
    for (id, class) in network.classes.iter().enumerate() {
        (0..class.clients as usize).for_each(|_| enter(network, &mut farm, id));
        if class.arrival_rate > 0.0 {
            farm.after_exponential(class.arrival_rate.recip(), id);
        }
    }
    let mut visits = Vec::new();
    while let Some(event) = farm.advance() {
        let next = match event {
            Event::Timer(_) if farm.now() > duration => None,
            Event::Timer(class) => {
                farm.after_exponential(network.classes[class].arrival_rate.recip(), class);
                Some(class)
            }
            Event::Finished { job: (class, start), .. } => {
                visits.push(Visit { class, start, end: farm.now() });
                let mut left: f64 = farm.rng.random();
                let route = network.classes[class].routes.iter().find(|(_, share)| {
                    left -= share;
                    left < 0.0
                });
                route.map(|&(to, _)| to).filter(|_| farm.now() <= duration)
            }
        };
        if let Some(class) = next {
            enter(network, &mut farm, class);
        }
    }
    visits
}

pub fn cores(queue: Queue) -> f64 {
    if let Queue::Shared { servers, .. } = queue { servers } else { f64::INFINITY }
}

fn enter(network: &Network<f64>, farm: &mut Queues, id: ClassId) {
    let class = &network.classes[id];
    let work = super::draw(&class.demand, &mut farm.rng);
    farm.start(class.queue, work, (id, farm.now()));
}
