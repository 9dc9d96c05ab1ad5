apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: wide}
spec:
  description: Sixty quiet services in one policy.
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
              - call: {service: api-1, probability: 0.25}
              - call: {service: api-2, probability: 0.25}
              - call: {service: api-3, probability: 0.25}
              - call: {service: api-4, probability: 0.25}
              - call: {service: api-5, probability: 0.25}
              - call: {service: api-6, probability: 0.25}
              - call: {service: api-7, probability: 0.25}
              - call: {service: api-8, probability: 0.25}
              - call: {service: api-9, probability: 0.25}
              - call: {service: api-10, probability: 0.25}
              - call: {service: api-11, probability: 0.25}
              - call: {service: api-12, probability: 0.25}
              - call: {service: api-13, probability: 0.25}
              - call: {service: api-14, probability: 0.25}
              - call: {service: api-15, probability: 0.25}
              - work: {mean: 2ms, variation: 0.3}
      - &store
        name: store-1a
        cores: 2
        pods: {eu/a: 1, eu/b: 1, eu/c: 1}
        endpoints:
          - {path: /, responseBytes: 200000, steps: [work: {mean: 3ms, variation: 0.6}]}
      - {<<: *store, name: store-1b}
      - {<<: *store, name: store-1c}
      - <<: *store
        name: api-1
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-1a, service: store-1b, service: store-1c]
      - {<<: *store, name: store-2a}
      - {<<: *store, name: store-2b}
      - {<<: *store, name: store-2c}
      - <<: *store
        name: api-2
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-2a, service: store-2b, service: store-2c]
      - {<<: *store, name: store-3a}
      - {<<: *store, name: store-3b}
      - {<<: *store, name: store-3c}
      - <<: *store
        name: api-3
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-3a, service: store-3b, service: store-3c]
      - {<<: *store, name: store-4a}
      - {<<: *store, name: store-4b}
      - {<<: *store, name: store-4c}
      - <<: *store
        name: api-4
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-4a, service: store-4b, service: store-4c]
      - {<<: *store, name: store-5a}
      - {<<: *store, name: store-5b}
      - {<<: *store, name: store-5c}
      - <<: *store
        name: api-5
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-5a, service: store-5b, service: store-5c]
      - {<<: *store, name: store-6a}
      - {<<: *store, name: store-6b}
      - {<<: *store, name: store-6c}
      - <<: *store
        name: api-6
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-6a, service: store-6b, service: store-6c]
      - {<<: *store, name: store-7a}
      - {<<: *store, name: store-7b}
      - {<<: *store, name: store-7c}
      - <<: *store
        name: api-7
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-7a, service: store-7b, service: store-7c]
      - {<<: *store, name: store-8a}
      - {<<: *store, name: store-8b}
      - {<<: *store, name: store-8c}
      - <<: *store
        name: api-8
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-8a, service: store-8b, service: store-8c]
      - {<<: *store, name: store-9a}
      - {<<: *store, name: store-9b}
      - {<<: *store, name: store-9c}
      - <<: *store
        name: api-9
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-9a, service: store-9b, service: store-9c]
      - {<<: *store, name: store-10a}
      - {<<: *store, name: store-10b}
      - {<<: *store, name: store-10c}
      - <<: *store
        name: api-10
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-10a, service: store-10b, service: store-10c]
      - {<<: *store, name: store-11a}
      - {<<: *store, name: store-11b}
      - {<<: *store, name: store-11c}
      - <<: *store
        name: api-11
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-11a, service: store-11b, service: store-11c]
      - {<<: *store, name: store-12a}
      - {<<: *store, name: store-12b}
      - {<<: *store, name: store-12c}
      - <<: *store
        name: api-12
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-12a, service: store-12b, service: store-12c]
      - {<<: *store, name: store-13a}
      - {<<: *store, name: store-13b}
      - {<<: *store, name: store-13c}
      - <<: *store
        name: api-13
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-13a, service: store-13b, service: store-13c]
      - {<<: *store, name: store-14a}
      - {<<: *store, name: store-14b}
      - {<<: *store, name: store-14c}
      - <<: *store
        name: api-14
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-14a, service: store-14b, service: store-14c]
      - {<<: *store, name: store-15a}
      - {<<: *store, name: store-15b}
      - {<<: *store, name: store-15c}
      - <<: *store
        name: api-15
        endpoints:
          - path: /
            responseBytes: 200000
            steps:
              - work: {mean: 2ms, variation: 0.6}
              - parallel: [service: store-15a, service: store-15b, service: store-15c]
    clients:
      - {name: a, service: frontend, locality: eu/a, arrivals: {poisson: 2}}
      - {name: b, service: frontend, locality: eu/b, arrivals: {poisson: 2}}
      - {name: c, service: frontend, locality: eu/c, arrivals: {poisson: 2}}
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
metadata: {name: wide, namespace: demo}
spec:
  mode: Apply
  costModel: zones
  step: {limitPer: Row}
  targets:
    - {kind: DestinationRule, name: api-1}
    - {kind: DestinationRule, name: store-1a}
    - {kind: DestinationRule, name: store-1b}
    - {kind: DestinationRule, name: store-1c}
    - {kind: DestinationRule, name: api-2}
    - {kind: DestinationRule, name: store-2a}
    - {kind: DestinationRule, name: store-2b}
    - {kind: DestinationRule, name: store-2c}
    - {kind: DestinationRule, name: api-3}
    - {kind: DestinationRule, name: store-3a}
    - {kind: DestinationRule, name: store-3b}
    - {kind: DestinationRule, name: store-3c}
    - {kind: DestinationRule, name: api-4}
    - {kind: DestinationRule, name: store-4a}
    - {kind: DestinationRule, name: store-4b}
    - {kind: DestinationRule, name: store-4c}
    - {kind: DestinationRule, name: api-5}
    - {kind: DestinationRule, name: store-5a}
    - {kind: DestinationRule, name: store-5b}
    - {kind: DestinationRule, name: store-5c}
    - {kind: DestinationRule, name: api-6}
    - {kind: DestinationRule, name: store-6a}
    - {kind: DestinationRule, name: store-6b}
    - {kind: DestinationRule, name: store-6c}
    - {kind: DestinationRule, name: api-7}
    - {kind: DestinationRule, name: store-7a}
    - {kind: DestinationRule, name: store-7b}
    - {kind: DestinationRule, name: store-7c}
    - {kind: DestinationRule, name: api-8}
    - {kind: DestinationRule, name: store-8a}
    - {kind: DestinationRule, name: store-8b}
    - {kind: DestinationRule, name: store-8c}
    - {kind: DestinationRule, name: api-9}
    - {kind: DestinationRule, name: store-9a}
    - {kind: DestinationRule, name: store-9b}
    - {kind: DestinationRule, name: store-9c}
    - {kind: DestinationRule, name: api-10}
    - {kind: DestinationRule, name: store-10a}
    - {kind: DestinationRule, name: store-10b}
    - {kind: DestinationRule, name: store-10c}
    - {kind: DestinationRule, name: api-11}
    - {kind: DestinationRule, name: store-11a}
    - {kind: DestinationRule, name: store-11b}
    - {kind: DestinationRule, name: store-11c}
    - {kind: DestinationRule, name: api-12}
    - {kind: DestinationRule, name: store-12a}
    - {kind: DestinationRule, name: store-12b}
    - {kind: DestinationRule, name: store-12c}
    - {kind: DestinationRule, name: api-13}
    - {kind: DestinationRule, name: store-13a}
    - {kind: DestinationRule, name: store-13b}
    - {kind: DestinationRule, name: store-13c}
    - {kind: DestinationRule, name: api-14}
    - {kind: DestinationRule, name: store-14a}
    - {kind: DestinationRule, name: store-14b}
    - {kind: DestinationRule, name: store-14c}
    - {kind: DestinationRule, name: api-15}
    - {kind: DestinationRule, name: store-15a}
    - {kind: DestinationRule, name: store-15b}
    - {kind: DestinationRule, name: store-15c}
  objectives:
    - {name: frontend, service: frontend, percentile: 95, latency: 200ms}
---
apiVersion: v1
kind: List
items:
  - &rule
    apiVersion: networking.istio.io/v1
    kind: DestinationRule
    metadata: {name: api-1}
    spec: {host: api-1}
  - {<<: *rule, metadata: {name: store-1a}, spec: {host: store-1a}}
  - {<<: *rule, metadata: {name: store-1b}, spec: {host: store-1b}}
  - {<<: *rule, metadata: {name: store-1c}, spec: {host: store-1c}}
  - {<<: *rule, metadata: {name: api-2}, spec: {host: api-2}}
  - {<<: *rule, metadata: {name: store-2a}, spec: {host: store-2a}}
  - {<<: *rule, metadata: {name: store-2b}, spec: {host: store-2b}}
  - {<<: *rule, metadata: {name: store-2c}, spec: {host: store-2c}}
  - {<<: *rule, metadata: {name: api-3}, spec: {host: api-3}}
  - {<<: *rule, metadata: {name: store-3a}, spec: {host: store-3a}}
  - {<<: *rule, metadata: {name: store-3b}, spec: {host: store-3b}}
  - {<<: *rule, metadata: {name: store-3c}, spec: {host: store-3c}}
  - {<<: *rule, metadata: {name: api-4}, spec: {host: api-4}}
  - {<<: *rule, metadata: {name: store-4a}, spec: {host: store-4a}}
  - {<<: *rule, metadata: {name: store-4b}, spec: {host: store-4b}}
  - {<<: *rule, metadata: {name: store-4c}, spec: {host: store-4c}}
  - {<<: *rule, metadata: {name: api-5}, spec: {host: api-5}}
  - {<<: *rule, metadata: {name: store-5a}, spec: {host: store-5a}}
  - {<<: *rule, metadata: {name: store-5b}, spec: {host: store-5b}}
  - {<<: *rule, metadata: {name: store-5c}, spec: {host: store-5c}}
  - {<<: *rule, metadata: {name: api-6}, spec: {host: api-6}}
  - {<<: *rule, metadata: {name: store-6a}, spec: {host: store-6a}}
  - {<<: *rule, metadata: {name: store-6b}, spec: {host: store-6b}}
  - {<<: *rule, metadata: {name: store-6c}, spec: {host: store-6c}}
  - {<<: *rule, metadata: {name: api-7}, spec: {host: api-7}}
  - {<<: *rule, metadata: {name: store-7a}, spec: {host: store-7a}}
  - {<<: *rule, metadata: {name: store-7b}, spec: {host: store-7b}}
  - {<<: *rule, metadata: {name: store-7c}, spec: {host: store-7c}}
  - {<<: *rule, metadata: {name: api-8}, spec: {host: api-8}}
  - {<<: *rule, metadata: {name: store-8a}, spec: {host: store-8a}}
  - {<<: *rule, metadata: {name: store-8b}, spec: {host: store-8b}}
  - {<<: *rule, metadata: {name: store-8c}, spec: {host: store-8c}}
  - {<<: *rule, metadata: {name: api-9}, spec: {host: api-9}}
  - {<<: *rule, metadata: {name: store-9a}, spec: {host: store-9a}}
  - {<<: *rule, metadata: {name: store-9b}, spec: {host: store-9b}}
  - {<<: *rule, metadata: {name: store-9c}, spec: {host: store-9c}}
  - {<<: *rule, metadata: {name: api-10}, spec: {host: api-10}}
  - {<<: *rule, metadata: {name: store-10a}, spec: {host: store-10a}}
  - {<<: *rule, metadata: {name: store-10b}, spec: {host: store-10b}}
  - {<<: *rule, metadata: {name: store-10c}, spec: {host: store-10c}}
  - {<<: *rule, metadata: {name: api-11}, spec: {host: api-11}}
  - {<<: *rule, metadata: {name: store-11a}, spec: {host: store-11a}}
  - {<<: *rule, metadata: {name: store-11b}, spec: {host: store-11b}}
  - {<<: *rule, metadata: {name: store-11c}, spec: {host: store-11c}}
  - {<<: *rule, metadata: {name: api-12}, spec: {host: api-12}}
  - {<<: *rule, metadata: {name: store-12a}, spec: {host: store-12a}}
  - {<<: *rule, metadata: {name: store-12b}, spec: {host: store-12b}}
  - {<<: *rule, metadata: {name: store-12c}, spec: {host: store-12c}}
  - {<<: *rule, metadata: {name: api-13}, spec: {host: api-13}}
  - {<<: *rule, metadata: {name: store-13a}, spec: {host: store-13a}}
  - {<<: *rule, metadata: {name: store-13b}, spec: {host: store-13b}}
  - {<<: *rule, metadata: {name: store-13c}, spec: {host: store-13c}}
  - {<<: *rule, metadata: {name: api-14}, spec: {host: api-14}}
  - {<<: *rule, metadata: {name: store-14a}, spec: {host: store-14a}}
  - {<<: *rule, metadata: {name: store-14b}, spec: {host: store-14b}}
  - {<<: *rule, metadata: {name: store-14c}, spec: {host: store-14c}}
  - {<<: *rule, metadata: {name: api-15}, spec: {host: api-15}}
  - {<<: *rule, metadata: {name: store-15a}, spec: {host: store-15a}}
  - {<<: *rule, metadata: {name: store-15b}, spec: {host: store-15b}}
  - {<<: *rule, metadata: {name: store-15c}, spec: {host: store-15c}}
