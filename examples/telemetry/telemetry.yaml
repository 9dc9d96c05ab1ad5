# Sends the access logs of one namespace to fluidlb; in istio-system, those of the whole mesh.
# Istio uses only the oldest such resource of a namespace, so add to yours if you have one.
apiVersion: telemetry.istio.io/v1
kind: Telemetry
metadata: {name: fluidlb, namespace: demo}
spec:
  accessLogging:
    - providers:
        - name: fluidlb-logs
        # This list replaces the mesh's. To keep logging to standard output, add:
        # - name: envoy
