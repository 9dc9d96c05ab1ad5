//! The parts of a step on large meshes: one evaluation, the gradient, the search and the reflex.

mod large;

use fluidlb::control;
use large::{Large, millis};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    for (services, spans) in [(200, 1_000_000), (2_000, 1_000_000)] {
        let mesh = Large::new(services, spans);
        println!("{services} services");
        let time = |name: &str, work: &dyn Fn()| println!("  {name}: {:.2} ms", millis(9, work));
        let [settled, unhurried] = control::with_parts(&mesh.snapshot(), time).expect("it fits");
        println!(
            "  settled cost {settled:.2} an hour, and {unhurried:.2} after twenty more searches"
        );
    }
}
