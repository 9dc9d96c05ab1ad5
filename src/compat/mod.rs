//! The library as release 0.1.0 had it.
//!
//! A struct whose fields are all public cannot get another one, nor an enum another variant, without
//! breaking a program that builds or matches it. So a released type that has to grow stays here as
//! it was, in front of a private type of the same name, and so does each function that takes or
//! returns one. `fluidlb::mesh::Target` is the front, and `mesh::target::Target` is the type that the
//! crate uses. Nothing else in the crate may import a front, which `tests/layout.rs` checks.
//!
//! What a front has no field for takes its default on the way in, and is left out on the way out.

#![expect(missing_docs, reason = "each field is described on the type behind its front")]

pub mod api;
pub mod control;
pub mod demo;
pub mod fit;
pub mod mesh;
pub mod replicas;

/// Each of `items`, converted.
fn each<T: Clone + Into<U>, U>(items: &[T]) -> Vec<U> {
    items.iter().cloned().map(Into::into).collect()
}
