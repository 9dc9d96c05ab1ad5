# A Flux Kustomization that leaves the weights to fluidlb. `ignore` needs kustomize-controller 1.9.
# A JSON pointer has no wildcard, so each weight of a route is listed.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: shop, namespace: flux-system}
spec:
  interval: 10m
  path: ./manifests
  prune: true
  sourceRef: {kind: GitRepository, name: shop}
  ignore:
    - target: {kind: DestinationRule, name: backend}
      paths: [/spec/trafficPolicy/loadBalancer/localityLbSetting/distribute]
    - target: {kind: VirtualService, name: backend}
      paths: [/spec/http/0/route/0/weight, /spec/http/0/route/1/weight]
    - target: {kind: HTTPRoute, name: backend}
      paths: [/spec/rules/0/backendRefs/0/weight, /spec/rules/0/backendRefs/1/weight]
