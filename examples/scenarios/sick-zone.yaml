apiVersion: demo.fluidlb.dev/v1alpha1
kind: Scenario
metadata: {name: sick-zone}
spec:
  description: One zone's pods after another's stay Ready and answer 503 for four minutes.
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
      - {name: a, service: frontend, locality: eu/a, arrivals: {poisson: 70}}
      - {name: b, service: frontend, locality: eu/b, arrivals: {poisson: 70}}
      - {name: c, service: frontend, locality: eu/c, arrivals: {poisson: 70}}
  weather:
    - spell:
        from: 32m
        every: 25m
        lasts: 4m
        trouble: {fail: {service: backend}}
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
metadata: {name: sick-zone, namespace: demo}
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
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: backend, namespace: demo}
spec:
  hosts: [backend.demo.svc.cluster.local]
  http:
    - route: [destination: {host: backend.demo.svc.cluster.local}]
      retries: {attempts: 2, retryOn: 5xx}
