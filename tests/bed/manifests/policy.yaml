apiVersion: fluidlb.dev/v1alpha1
kind: CostModel
metadata: {name: sites}
spec:
  currency: USD
  compute:
    - {locality: edge/*, service: backend, perInFlightHour: 4}
    - {locality: metro/*, service: backend, perInFlightHour: 2}
    - {locality: cloud/*, service: backend, perInFlightHour: 1}
---
apiVersion: fluidlb.dev/v1alpha1
kind: BalancingPolicy
metadata: {name: shop}
spec:
  mode: Apply
  costModel: sites
  window: 5s
  targets:
    - {kind: DestinationRule, name: backend}
  objectives:
    # Several times what any split needs, so that a busy machine does not change the best one.
    - {name: checkout, service: frontend, percentile: 95, latency: 2s}
