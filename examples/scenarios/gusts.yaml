apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: gusts}
spec:
  description: Each zone's load wanders by a fifth, faster than a window can follow.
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
      - {name: a, service: frontend, locality: eu/a, arrivals: {poisson: 105}}
      - {name: b, service: frontend, locality: eu/b, arrivals: {poisson: 45}}
      - {name: c, service: frontend, locality: eu/c, arrivals: {poisson: 30}}
  weather:
    - gusts: {deviation: 0.2, correlation: 120s}
  lasts: 120m
  scoredFrom: 30m
  writeDelay: {least: 1s, most: 3s}
---
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: zones, namespace: demo}
spec:
  transfer:
    - {from: "*", to: "*", perGB: 0.02}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: gusts, namespace: demo}
spec:
  mode: Apply
  costModel: zones
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    - {name: frontend, service: frontend, percentile: 95, latency: 115ms}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend, namespace: demo}
spec:
  host: backend.demo.svc.cluster.local
