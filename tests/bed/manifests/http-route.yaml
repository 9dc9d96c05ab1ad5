apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: backend}
spec:
  parentRefs: [{group: "", kind: Service, name: backend, port: 8080}]
  rules:
    - timeouts: {request: 20s}
      backendRefs:
        - {name: backend-edge, port: 8080, weight: 3}
        - {name: backend-metro, port: 8080} # a weight of 1
        - {name: backend-cloud, port: 8080, weight: 0}
