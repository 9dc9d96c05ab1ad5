# Sets the pods of `backend` in eu/a to the count that fluidlb advises. An autoscaler counts over a
# whole Deployment, so each locality needs a Deployment and a ScaledObject of its own.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: backend-eu-a, namespace: demo}
spec:
  scaleTargetRef: {name: backend-eu-a}
  minReplicaCount: 1
  maxReplicaCount: 20
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # The advice goes with new weights, which take several windows to reach.
        scaleDown: {stabilizationWindowSeconds: 1800}
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus.monitoring.svc.cluster.local:9090
        query: max(fluidlb_advised_replicas{namespace="demo",policy="shop",service="backend",locality="eu/a"})
        # The autoscaler asks for the metric divided by this.
        threshold: "1"
        # While there is no advice, keep the count; the default would read it as zero.
        ignoreNullValues: "false"
    # Advice comes once a window. This one answers a burst, and the larger count wins.
    - type: cpu
      metricType: Utilization
      metadata: {value: "90"}
