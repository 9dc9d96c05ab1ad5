# The chart's timings, shortened for windows of seconds. The bed's sidecars flush every second.
replicaCount: 1
operator: {propagationDelay: 1s, leaseDuration: 6s}
telemetry: {grace: 3s}
