# Targets that must not be written. Each case is a namespace that holds `objects`, made in this
# order, and a policy for the one named `backend`. A rule's host is `backend` unless it says otherwise.
- reason: FailoverConfigured
  objects:
    - spec: {trafficPolicy: {loadBalancer: {localityLbSetting: {failover: [{from: edge, to: metro}]}}}}
- reason: ZoneAwareBalancing
  objects:
    - spec: {trafficPolicy: {loadBalancer: {zoneAwareLbSetting: {enabled: true}}}}
- reason: ConsistentHashing
  objects:
    - spec: {trafficPolicy: {loadBalancer: {consistentHash: {httpHeaderName: x-user}}}}
- reason: WeightsIgnored
  objects:
    - spec: {trafficPolicy: {loadBalancer: {simple: PASSTHROUGH}}}
- reason: WildcardHost
  objects:
    - spec: {host: "*.svc.cluster.local"}
- reason: HiddenByPortPolicy
  objects:
    - spec: {trafficPolicy: {portLevelSettings: [{port: {number: 8080}, tls: {mode: ISTIO_MUTUAL}}]}}
- reason: HiddenBySubsetPolicy
  objects:
    - spec: {subsets: [{name: v1, labels: {version: v1}, trafficPolicy: {loadBalancer: {simple: RANDOM}}}]}
- reason: HiddenByOlderRule
  names: an-older-rule
  objects:
    - metadata: {name: an-older-rule}
      spec: {trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}}
    - {}
- reason: ManagedByFlagger
  objects:
    - metadata:
        ownerReferences:
          - {apiVersion: flagger.app/v1beta1, kind: Canary, name: backend, uid: 6f1c1d0e-0000-4000-8000-000000000000}
- reason: ManagedByRollouts
  objects:
    - metadata: {annotations: {argo-rollouts.argoproj.io/managed-by-rollouts: backend}}
- reason: TargetNotFound
  objects: []
