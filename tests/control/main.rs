//! The model and the controller, judged by the simulator, which shares no mathematics with them.

mod accuracy;
mod faults;
mod fitting;
mod guards;
mod replicas;
mod routes;
mod scenarios;
mod support;
