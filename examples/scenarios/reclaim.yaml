apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: reclaim}
spec:
  description: One zone after another loses two of its three pods for four minutes.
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
        pods: {eu/a: 3, eu/b: 3, eu/c: 3}
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 30ms, variation: 0.6}
    clients:
      - {name: a, service: frontend, locality: eu/a, arrivals: {poisson: 85}}
      - {name: b, service: frontend, locality: eu/b, arrivals: {poisson: 85}}
      - {name: c, service: frontend, locality: eu/c, arrivals: {poisson: 85}}
  weather:
    - spell:
        from: 32m
        every: 25m
        lasts: 4m
        trouble: {lose: {service: backend, pods: 2}}
  lasts: 105m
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
metadata: {name: reclaim, namespace: demo}
spec:
  mode: Apply
  costModel: zones
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    - {name: frontend, service: frontend, percentile: 95, latency: 120ms}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend, namespace: demo}
spec:
  host: backend.demo.svc.cluster.local
