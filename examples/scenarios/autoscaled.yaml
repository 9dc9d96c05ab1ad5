apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: autoscaled}
spec:
  description: An autoscaler follows the day, and knows nothing of the load in each zone.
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
        pods: {eu/a: 1, eu/b: 1, eu/c: 1}
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 30ms, variation: 0.6}
    clients:
      - {name: a, service: frontend, locality: eu/a, arrivals: {poisson: 80}}
      - {name: b, service: frontend, locality: eu/b, arrivals: {poisson: 50}}
      - {name: c, service: frontend, locality: eu/c, arrivals: {poisson: 30}}
  weather:
    - day: {depth: 0.5, period: 2h}
    - autoscaler:
        service: backend
        utilisation: 0.6
        minPods: 3
        maxPods: 30
        startUp: 40s
        stabilisation: 5m
        placement: Spread
  lasts: 150m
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
metadata: {name: autoscaled, namespace: demo}
spec:
  mode: Apply
  costModel: zones
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    - {name: frontend, service: frontend, percentile: 95, latency: 160ms}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend, namespace: demo}
spec:
  host: backend.demo.svc.cluster.local
