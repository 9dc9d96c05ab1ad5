//! The custom resources of `fluidlb.dev/v1alpha1`: their defaults, validation and status.

mod cost_model;
mod interval;
mod policy;

pub use cost_model::{ComputePrice, CostModel, CostModelSpec, TransferPrice};
pub use interval::Interval;
pub use policy::{
    BalancingPolicy, BalancingPolicySpec, GradientSettings, LocalitySpec, Mode, ModelVariant,
    Objective, ServiceSpec, ShareBound, StepSpec, Strategy, TargetKind, TargetRef, TelemetrySpec,
};
