# Everything but `distribute` is here to be left alone.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: backend
  labels: {team: shop}
  annotations: {example.com/owner: shop}
spec:
  host: backend.demo.svc.cluster.local
  trafficPolicy:
    connectionPool: {tcp: {maxConnections: 500}}
    loadBalancer:
      simple: LEAST_REQUEST
      localityLbSetting:
        distribute:
          - from: edge/a/*
            to: {edge/a/*: 60, metro/a/*: 25, cloud/a/*: 15}
