# The API server's own record of who did what is how the tests judge the operator.
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
omitManagedFields: true
rules:
  - level: RequestResponse
    verbs: [create, update, patch, delete]
    resources:
      - group: networking.istio.io
      - group: gateway.networking.k8s.io
      - group: fluidlb.dev
  - level: RequestResponse
    verbs: [create, update, patch]
    namespaces: [fluidlb-system]
    resources: [{group: coordination.k8s.io}]
  - level: Metadata
    userGroups: ["system:serviceaccounts"]
