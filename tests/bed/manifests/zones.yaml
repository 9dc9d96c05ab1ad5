# Each zone keeps its calls to itself, as the steps would leave it. Without a timeout, a call to a
# pod that hangs would never be reported.
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: backend}
spec:
  hosts: [backend]
  http: [{route: [{destination: {host: backend}}], timeout: 2s}]
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: backend}
spec:
  host: backend
  trafficPolicy:
    loadBalancer:
      localityLbSetting:
        distribute:
          - {from: edge/a/*, to: {edge/a/*: 98, metro/a/*: 1, cloud/a/*: 1}}
          - {from: metro/a/*, to: {edge/a/*: 1, metro/a/*: 98, cloud/a/*: 1}}
          - {from: cloud/a/*, to: {edge/a/*: 1, metro/a/*: 1, cloud/a/*: 98}}
