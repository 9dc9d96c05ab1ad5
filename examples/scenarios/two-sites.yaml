apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: two-sites}
spec:
  description: One backend in two sites, starting with nearly all traffic on the dear one.
  # After section 5.2 of Heimerson, Ruuskanen and Eker, who give no service times.
  world:
    localities: [edge/a, metro/a]
    network: {inside: 2ms, across: 50ms, variation: 0.15}
    services:
      - name: frontend
        cores: 4
        pods: {edge/a: 1}
        endpoints:
          - path: /detect
            steps:
              - work: {mean: 30ms, variation: 0.5}
              - call: {service: backend}
              - work: {mean: 10ms, variation: 0.5}
      - name: backend
        cores: 4
        pods: {edge/a: 1, metro/a: 1}
        endpoints:
          - path: /detect
            steps:
              - work: {mean: 200ms, variation: 0.5}
    clients:
      - {name: users, service: frontend, arrivals: {poisson: 14}}
  phases:
    - name: start
      windows: 20
      reference: {evenSplit: 5.743, best: 4.161}
---
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: sites, namespace: demo}
spec:
  compute:
    - {locality: edge/*, service: backend, perInFlightHour: 3}
    - {locality: metro/*, service: backend, perInFlightHour: 1}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: two-sites, namespace: demo}
spec:
  mode: Apply
  costModel: sites
  window: 5m
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    - {name: detect, service: frontend, percentile: 95, latency: 550ms}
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
          - {from: edge/a/*, to: {edge/a/*: 99, metro/a/*: 1}}
