# Grows and shrinks a chain by the idle share of its last instance, as Envoy's statistics show it.
# 0.72 and 0.86 are the thresholds of `fluidlb advise chain --load 30`.
#
# Prometheus must scrape each gate's /stats/prometheus every second, and give it the label `index`
# from the Pod's apps.kubernetes.io/pod-index. The admin port listens on loopback, so that takes a
# listener for this path alone.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: backend, namespace: default}
spec:
  scaleTargetRef: {kind: StatefulSet, name: backend}
  minReplicaCount: 1
  maxReplicaCount: 64
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # One instance at a time, and none until the new last one has been watched for a minute. The
        # default tolerance of a tenth would swallow such a step; the field needs Kubernetes 1.35.
        scaleUp: {tolerance: "0", policies: [{type: Pods, value: 1, periodSeconds: 90}]}
        scaleDown:
          tolerance: "0"
          stabilizationWindowSeconds: 0
          policies: [{type: Pods, value: 1, periodSeconds: 90}]
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus.monitoring.svc.cluster.local:9090
        # The length that the chain should have. `sgn` is 1 below a threshold and -1 above it.
        query: |
          scalar(count(envoy_cluster_upstream_rq_active{envoy_cluster_name="application"}))
          + (
            sum(sgn(0.72 - avg_over_time((envoy_cluster_upstream_rq_active{envoy_cluster_name="application"} == bool 0)[1m:1s]))
              and on (index) count_values("index", count(envoy_cluster_upstream_rq_active{envoy_cluster_name="application"}) - 1))
            + sum(sgn(0.86 - avg_over_time((envoy_cluster_upstream_rq_active{envoy_cluster_name="application"} == bool 0)[1m:1s]))
              and on (index) count_values("index", count(envoy_cluster_upstream_rq_active{envoy_cluster_name="application"}) - 1))
          ) / 2
        threshold: "1"
        ignoreNullValues: "false"
