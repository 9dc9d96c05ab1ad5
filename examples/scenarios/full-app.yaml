apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: full-app}
spec:
  description: Five weight vectors and two objectives, under open and closed load.
  # After section 5.3 of Ruuskanen's thesis, which gives no service times.
  world:
    localities: [edge/a, metro/a, cloud/a]
    network:
      inside: 2ms
      across: 50ms
      variation: 0.15
      links:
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
          - path: /fetch
            steps:
              - work: {mean: 20ms, variation: 0.5}
              - call: {service: storage, path: /fetch}
              - work: {mean: 10ms, variation: 0.5}
      - name: backend
        cores: 4
        pods: {edge/a: 1, metro/a: 1, cloud/a: 1}
        endpoints:
          - path: /detect
            steps:
              - work: {mean: 150ms, variation: 0.5}
              - call: {service: storage, path: /store}
              - work: {mean: 50ms, variation: 0.5}
      - name: storage
        cores: 4
        pods: {edge/a: 1, metro/a: 1, cloud/a: 1}
        endpoints:
          - path: /store
            steps:
              - work: {mean: 20ms, variation: 0.5}
          - path: /fetch
            steps:
              - work: {mean: 60ms, variation: 0.5}
    clients:
      - {name: detect, service: frontend, path: /detect, arrivals: {poisson: 15}}
      - {name: fetch, service: frontend, path: /fetch, arrivals: {closed: {users: 50, think: 1s}}}
  phases:
    - name: start
      windows: 17
      reference: {evenSplit: 21.87, best: 8.264}
    - name: more load
      windows: 13
      changes:
        - client: {name: detect, arrivals: {poisson: 22.5}}
        - client: {name: fetch, arrivals: {closed: {users: 50, think: 500ms}}}
      reference: {evenSplit: 36.05, best: 21.69}
---
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: sites, namespace: demo}
spec:
  compute: # perReplicaHour is for `advise replicas`; weights cannot change it
    - {locality: "*", service: frontend}
    - {locality: edge/*, perInFlightHour: 6, perReplicaHour: 3}
    - {locality: metro/*, perInFlightHour: 4, perReplicaHour: 2}
    - {locality: cloud/*, perInFlightHour: 1, perReplicaHour: 0.5}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: full-app, namespace: demo}
spec:
  mode: Apply
  costModel: sites
  window: 5m
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: backend}
    - {kind: DestinationRule, name: storage}
    - {kind: DestinationRule, name: storage-from-backend}
  objectives: # only the Gradient strategy reads penaltyWeight and steepness
    - name: detect
      service: frontend
      path: /detect
      percentile: 95
      latency: 1250ms
      penaltyWeight: 100
      steepness: 12
    - name: fetch
      service: frontend
      path: /fetch
      percentile: 95
      latency: 400ms
      penaltyWeight: 100
      steepness: 30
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
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: storage, namespace: demo}
spec:
  host: storage.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: edge/a/*, to: {edge/a/*: 78, metro/a/*: 11, cloud/a/*: 11}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: storage-from-backend, namespace: demo}
spec:
  host: storage.demo.svc.cluster.local
  workloadSelector: {matchLabels: {app: backend}}
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: edge/a/*, to: {edge/a/*: 34, metro/a/*: 33, cloud/a/*: 33}}
          - {from: metro/a/*, to: {edge/a/*: 34, metro/a/*: 33, cloud/a/*: 33}}
          - {from: cloud/a/*, to: {edge/a/*: 34, metro/a/*: 33, cloud/a/*: 33}}
