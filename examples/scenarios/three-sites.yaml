apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: three-sites}
spec:
  description: One backend in three sites; the load rises, then the prices turn round.
  # After section 5.3 of Heimerson, Ruuskanen and Eker, who give no service times.
  world:
    localities: [edge/a, metro/a, cloud/a]
    network:
      inside: 2ms
      variation: 0.15
      links:
        - {between: [edge/a, metro/a], roundTrip: 50ms}
        - {between: [edge/a, cloud/a], roundTrip: 100ms}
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
        pods: {edge/a: 1, metro/a: 1, cloud/a: 1}
        endpoints:
          - path: /detect
            steps:
              - work: {mean: 200ms, variation: 0.5}
    clients:
      - {name: users, service: frontend, arrivals: {poisson: 15}}
  phases:
    - name: start
      windows: 13
      reference: {evenSplit: 6.055, best: 4.082}
    - name: more load
      windows: 13
      changes: [load: 1.5]
      reference: {evenSplit: 9.293, best: 7.46}
    - name: new prices
      windows: 14
      costModel: reversed
      reference: {evenSplit: 9.28, best: 7.35}
---
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: sites, namespace: demo}
spec:
  compute:
    - {locality: edge/*, service: backend, perInFlightHour: 3}
    - {locality: metro/*, service: backend, perInFlightHour: 2}
    - {locality: cloud/*, service: backend, perInFlightHour: 1}
---
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: reversed, namespace: demo}
spec:
  compute:
    - {locality: edge/*, service: backend, perInFlightHour: 1}
    - {locality: metro/*, service: backend, perInFlightHour: 2}
    - {locality: cloud/*, service: backend, perInFlightHour: 3}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: three-sites, namespace: demo}
spec:
  mode: Apply
  costModel: sites
  window: 5m
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    - {name: detect, service: frontend, percentile: 95, latency: 600ms}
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
          - {from: edge/a/*, to: {edge/a/*: 78, metro/a/*: 11, cloud/a/*: 11}}
