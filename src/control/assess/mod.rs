//! What a mesh's traffic costs, and what the controller would come to save on it.

pub(crate) mod assessment;
pub(crate) mod settle;
