apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: hot-zone}
spec:
  description: The cross-zone bill, when one zone has too much load to stay wholly local.
  world:
    localities: [eu/a, eu/b, eu/c]
    network: {inside: 500us, across: 2ms, variation: 0.15}
    dispatch: {locality: RoundRobin, pod: LeastRequest}
    services:
      - name: frontend
        cores: 4
        pods: {eu/a: 2, eu/b: 2, eu/c: 2}
        endpoints:
          - path: /
            steps:
              - work: {mean: 4ms, variation: 0.3}
              - call: {service: backend}
              - work: {mean: 2ms, variation: 0.3}
      - name: backend
        cores: 2
        pods: {eu/a: 2, eu/b: 2, eu/c: 2}
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 30ms, variation: 0.6}
    clients:
      - {name: a, service: frontend, locality: eu/a, arrivals: {poisson: 125}}
      - {name: b, service: frontend, locality: eu/b, arrivals: {poisson: 35}}
      - {name: c, service: frontend, locality: eu/c, arrivals: {poisson: 20}}
  phases:
    - name: start
      windows: 20
      reference: {evenSplit: 1.73, best: 0.3943}
---
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: zones, namespace: demo}
spec:
  compute: # perReplicaHour is for `advise replicas`; weights cannot change it
    - {locality: eu/*, service: backend, perReplicaHour: 0.1}
  transfer:
    - {from: "*", to: "*", perGB: 0.02}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: hot-zone, namespace: demo}
spec:
  mode: Apply
  costModel: zones
  window: 1m
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    - {name: frontend, service: frontend, percentile: 95, latency: 110ms}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend, namespace: demo}
spec:
  host: backend.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: eu/a/*, to: {eu/a/*: 34, eu/b/*: 33, eu/c/*: 33}}
          - {from: eu/b/*, to: {eu/a/*: 34, eu/b/*: 33, eu/c/*: 33}}
          - {from: eu/c/*, to: {eu/a/*: 34, eu/b/*: 33, eu/c/*: 33}}
