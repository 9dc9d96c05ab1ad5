# Argo CD Applications that leave the weights to fluidlb. Keep the one for the kind that you steer.
# The paths are narrow on purpose: ignoring the field manager would hide every later edit.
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
  syncPolicy:
    # Without these, the difference is hidden but each sync still resets the weights.
    syncOptions: [RespectIgnoreDifferences=true, ApplyOutOfSyncOnly=true]
---
# A route's weights are inside a list. Under RespectIgnoreDifferences, Argo CD would keep that whole
# list as it is live, and no edit of a route in Git would arrive. Without it, a sync of an edited
# route also puts back Git's weights, and fluidlb steps on from those.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: shop-routes, namespace: argocd}
spec:
  project: default
  source: {repoURL: "https://git.example.com/shop.git", path: routes}
  destination: {server: "https://kubernetes.default.svc", namespace: demo}
  ignoreDifferences:
    - group: networking.istio.io
      kind: VirtualService
      name: backend
      jqPathExpressions: [".spec.http[].route[].weight"]
    - group: gateway.networking.k8s.io
      kind: HTTPRoute
      name: backend
      jqPathExpressions: [".spec.rules[].backendRefs[].weight"]
  syncPolicy:
    syncOptions: [ApplyOutOfSyncOnly=true]
