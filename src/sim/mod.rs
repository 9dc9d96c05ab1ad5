//! A discrete-event mesh that emits telemetry. It shares no mathematics with the model, so it can judge it.

pub mod dispatch;
