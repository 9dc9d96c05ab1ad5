apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: fan-out}
spec:
  description: A shop of twelve services through one day, seen through one trace in ten.
  world:
    localities: [city/a, coast/a, north/a] # dear and near the users, to cheap and far
    network:
      inside: 1ms
      variation: 0.15
      links:
        - {between: [city/a, coast/a], roundTrip: 12ms}
        - {between: [city/a, north/a], roundTrip: 36ms}
        - {between: [coast/a, north/a], roundTrip: 28ms}
    dispatch: {locality: RoundRobin, pod: LeastRequest}
    tracing: {sampling: 0.1}
    services:
      - name: gateway
        cores: 2
        pods: {city/a: 3}
        endpoints:
          - path: /browse
            steps:
              - work: {mean: 4ms, variation: 0.4}
              - parallel: [service: search, service: product]
              - work: {mean: 6ms, variation: 0.4}
          - path: /buy
            steps:
              - work: {mean: 4ms, variation: 0.4}
              - call: {service: auth}
              - call: {service: checkout}
              - work: {mean: 3ms, variation: 0.4}
      - name: search
        cores: 2
        pods: {city/a: 2, coast/a: 2, north/a: 2}
        endpoints:
          - path: /query
            responseBytes: 8000
            steps:
              - work: {mean: 30ms, variation: 0.6}
              - call: {service: ranking}
              - work: {mean: 8ms, variation: 0.5}
      - name: ranking
        cores: 2
        pods: {city/a: 3, coast/a: 2, north/a: 2}
        endpoints:
          - path: /rank
            requestBytes: 12000
            steps:
              - work: {mean: 55ms, variation: 0.5}
      - name: product
        cores: 2
        pods: {city/a: 2, coast/a: 2, north/a: 2}
        endpoints:
          - path: /item
            responseBytes: 6000
            steps:
              - work: {mean: 20ms, variation: 0.5}
              - parallel: [service: pricing, {service: reviews, probability: 0.4}]
              - work: {mean: 10ms, variation: 0.5}
      - name: pricing
        cores: 1
        pods: {city/a: 3, coast/a: 2, north/a: 2}
        endpoints:
          - path: /quote
            responseBytes: 1000
            steps:
              - work: {mean: 18ms, variation: 0.7}
      - name: reviews
        cores: 2
        pods: {coast/a: 2}
        endpoints:
          - path: /list
            responseBytes: 4000
            steps:
              - work: {mean: 25ms, variation: 0.8}
      - name: auth
        cores: 1
        pods: {city/a: 2}
        endpoints:
          - path: /verify
            steps:
              - work: {mean: 8ms, variation: 0.3}
      - name: checkout
        cores: 1
        pods: {city/a: 2, coast/a: 2, north/a: 2}
        endpoints:
          - path: /order
            steps:
              - work: {mean: 35ms, variation: 0.5}
              - parallel: [service: cart, service: inventory]
              - call: {service: payments}
              - call: {service: receipts, wait: false}
              - work: {mean: 15ms, variation: 0.5}
      - name: cart
        cores: 1
        pods: {city/a: 2}
        endpoints:
          - path: /items
            steps:
              - work: {mean: 10ms, variation: 0.5}
      - name: inventory
        cores: 1
        pods: {city/a: 2}
        endpoints:
          - path: /reserve
            steps:
              - work: {mean: 6ms, variation: 0.5}
              - call: {service: postgres, times: 2}
      - name: payments
        cores: 1
        pods: {city/a: 2}
        endpoints:
          - path: /charge
            steps:
              - work: {mean: 20ms, variation: 0.4}
      - name: receipts
        cores: 2
        pods: {city/a: 2, coast/a: 2, north/a: 2}
        endpoints:
          - path: /render
            requestBytes: 2000
            steps:
              - work: {mean: 120ms, variation: 0.6}
    dependencies:
      - {name: postgres, latency: {mean: 4ms, variation: 0.8}}
    clients:
      - {name: browse, service: gateway, path: /browse, arrivals: {poisson: 60}}
      - {name: buy, service: gateway, path: /buy, arrivals: {poisson: 20}}
  phases:
    - name: night
      windows: 24 # twelve rows take about 18 limited steps to come from an even split
      changes: [load: 0.5]
      reference: {evenSplit: 0.5648, best: 0.2994}
    - name: morning
      windows: 12
      ramp: 4
      changes: [load: 1]
      reference: {evenSplit: 1.13, best: 0.6819}
    - name: peak
      windows: 11
      ramp: 3
      changes: [load: 1.3]
      reference: {evenSplit: 1.469, best: 0.9539}
    - name: evening
      windows: 13
      ramp: 4
      changes: [load: 0.75]
      reference: {evenSplit: 0.8474, best: 0.4679}
---
apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: sites, namespace: demo}
spec:
  currency: USD
  compute:
    - {locality: city/*, perCoreHour: 0.12}
    - {locality: coast/*, perCoreHour: 0.07}
    - {locality: north/*, perCoreHour: 0.025}
  transfer:
    - {from: "*", to: "*", perGB: 0.01}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: fan-out, namespace: demo}
spec:
  mode: Apply
  costModel: sites
  window: 5m
  step: {limitPer: Row}
  telemetry: {samplingPercent: 10}
  targets:
    - {kind: DestinationRule, name: search}
    - {kind: DestinationRule, name: ranking}
    - {kind: DestinationRule, name: product}
    - {kind: DestinationRule, name: pricing}
    - {kind: DestinationRule, name: checkout}
    - {kind: DestinationRule, name: receipts}
  objectives:
    - {name: browse, service: gateway, path: /browse, percentile: 99, latency: 320ms}
    - {name: buy, service: gateway, path: /buy, percentile: 95, latency: 270ms}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: search, namespace: demo}
spec:
  host: search.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: city/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: ranking, namespace: demo}
spec:
  host: ranking.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: city/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
          - {from: coast/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
          - {from: north/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: product, namespace: demo}
spec:
  host: product.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: city/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: pricing, namespace: demo}
spec:
  host: pricing.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: city/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
          - {from: coast/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
          - {from: north/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: checkout, namespace: demo}
spec:
  host: checkout.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: city/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: receipts, namespace: demo}
spec:
  host: receipts.demo.svc.cluster.local
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: city/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
          - {from: coast/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
          - {from: north/a/*, to: {city/a/*: 34, coast/a/*: 33, north/a/*: 33}}
