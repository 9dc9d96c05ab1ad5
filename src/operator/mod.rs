//! The Kubernetes operator: reconcile, status, events, lease and metrics.
