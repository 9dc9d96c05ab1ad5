//! What a fit is to assume where the telemetry leaves room, and what it found in turn.

/// Which way to lean on what is not known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Lean {
    /// Towards more capacity: the near end of an interval.
    Hopeful,
    /// Neither way.
    Likely,
    /// Towards less capacity: the far end of an interval.
    Gloomy,
    /// The least capacity that the evidence allows. Traffic is steered by this.
    #[default]
    Safe,
}

/// What is known besides the [`Setup`](super::Setup). Any list may be empty.
#[derive(Debug, Clone, Default)]
pub(crate) struct Premises {
    pub lean: Lean,
    /// For each service of the roster, what the policy states of it.
    pub stated: Vec<Stated>,
    /// For each pod of the roster, the cores that it kept busy, if that was measured.
    pub cpu_use: Vec<Option<f64>>,
}

/// What a person has stated of one service, which no telemetry overrules.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Stated {
    /// Whether its cores are stated, and are not only a CPU limit.
    pub has_cores: bool,
    /// The mean work of a request, in seconds of one core.
    pub work: Option<f64>,
}

/// What a fit found of one pool, beyond the model's own numbers.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Findings {
    /// The streams that ended in it.
    pub streams: usize,
    /// How much of its own time is work.
    pub work_share: WorkShare,
    /// Its CPU limit, if the telemetry shows fewer cores than that.
    pub overruled_limit: Option<f64>,
    /// Whether its pods differ in size, so that the fullest stands for all.
    pub has_mixed_sizes: bool,
}

/// The share of a service's own time that is work on a core, as far as it is known.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct WorkShare {
    pub least: f64,
    /// What the fit took it to be.
    pub counted: f64,
    pub most: f64,
    pub basis: Basis,
}

impl Default for WorkShare {
    fn default() -> Self {
        Self { least: 0.0, counted: 1.0, most: 1.0, basis: Basis::Slowdown }
    }
}

/// What a [`WorkShare`] rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Basis {
    /// How requests slow one another down.
    Slowdown,
    /// The pods' measured CPU use.
    CpuUse,
    /// The policy.
    Stated,
}
