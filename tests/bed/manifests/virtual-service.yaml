apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: sites}
spec:
  host: backend
  subsets:
    - {name: edge, labels: {site: edge}}
    - {name: metro, labels: {site: metro}}
    - {name: cloud, labels: {site: cloud}}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: backend}
spec:
  hosts: [backend]
  http:
    - name: batch # no pod has this label
      match: [{sourceLabels: {app: batch}}]
      route: [{destination: {host: backend, subset: cloud}}]
    - name: shop
      match: [{sourceLabels: {app: frontend}}]
      timeout: 20s
      route:
        - destination: {host: backend, subset: edge}
          weight: 12 # relative, and not percentages
          headers: {request: {set: {x-site: edge}}}
        - {destination: {host: backend, subset: metro}, weight: 5}
        - {destination: {host: backend, subset: cloud}, weight: 3}
