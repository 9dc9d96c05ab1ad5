//! Telemetry as it arrives in a cluster: the OTLP receiver, the pollers and the peers.
