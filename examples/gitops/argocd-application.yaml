# An Argo CD Application that leaves the weights to fluidlb. Keep the entries for the kinds you steer.
# The paths are narrow on purpose: ignoring the field manager would hide every later edit of a route.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: shop, namespace: argocd}
spec:
  project: default
  source: {repoURL: "https://git.example.com/shop.git", path: manifests}
  destination: {server: "https://kubernetes.default.svc", namespace: demo}
  ignoreDifferences:
    - group: networking.istio.io
      kind: DestinationRule
      name: backend
      jsonPointers: [/spec/trafficPolicy/loadBalancer/localityLbSetting/distribute]
    - group: networking.istio.io
      kind: VirtualService
      name: backend
      jqPathExpressions: [".spec.http[].route[].weight"]
    - group: gateway.networking.k8s.io
      kind: HTTPRoute
      name: backend
      jqPathExpressions: [".spec.rules[].backendRefs[].weight"]
  syncPolicy:
    # Without these, the difference is hidden but each sync still resets the weights.
    syncOptions: [RespectIgnoreDifferences=true, ApplyOutOfSyncOnly=true]
