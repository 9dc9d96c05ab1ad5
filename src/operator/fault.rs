//! What keeps a policy from doing its work.

use tokio::task::JoinError;

use crate::mesh::object::{Malformed, Object};

#[derive(Debug, Clone, PartialEq)]
pub struct Fault {
    /// One of a fixed set of words.
    pub reason: String,
    pub message: String,
}

impl Fault {
    pub fn new(reason: &str, message: String) -> Self {
        Self { reason: reason.to_owned(), message }
    }

    pub fn panicked(panic: &JoinError) -> Self {
        let message =
            format!("the decision failed ({panic}); the weights stay. Please report this");
        Self::new("InternalError", message)
    }

    pub fn malformed(object: &Object, error: &Malformed) -> Self {
        Self::new("MalformedTarget", format!("{}: {error}", object.reference()))
    }
}
