# The resources behind the recordings that record.py makes.
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: zones, namespace: demo}
spec:
  transfer:
    - {from: "*", to: "*", perGB: 0.02}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: real, namespace: demo}
spec:
  costModel: zones
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    - {name: frontend, service: frontend, percentile: 95, latency: 100ms}
  services:
    - {name: backend, cores: 0.25}
  localities:
    - {name: eu/a, cidrs: [127.0.7.10/31]}
    - {name: eu/b, cidrs: [127.0.7.12/32]}
    - {name: eu/c, cidrs: [127.0.7.13/32]}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend, namespace: demo}
spec:
  host: backend.demo.svc.cluster.local
