image:
  # No image is published: build one with release/image, push it, and name it here.
  repository: fluidlb
  # The chart's appVersion if empty.
  tag: ""
  # Wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Every replica receives telemetry; the one that holds the lease decides. The second
# takes over if the first is lost with its zone.
replicaCount: 2
autoscaling:
  # Replaces replicaCount with a HorizontalPodAutoscaler.
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70

# The namespaces to watch, each with a Role of its own. Empty for all, with a ClusterRole.
watchNamespaces: []

# One ClusterBalancingPolicy over every Service, in Recommend mode. An upgrade leaves it as it is,
# and `helm uninstall` first gives its targets back.
clusterPolicy:
  create: false
  name: mesh
  # Further fields of its spec, such as `cloud: aws` or a namespaceSelector.
  spec: {}

# Whether the operator may make a DestinationRule for a Service that has none, and delete it again.
# If left out, it may where clusterPolicy.create is set.
makeRules: null
# Istio's root namespace. No rule is made unless the operator can read the rules there.
rootNamespace: istio-system

operator:
  # How long new weights take to reach every proxy. The next window starts after it.
  propagationDelay: 10s
  # The longest window a policy may ask for.
  maxWindow: 1h
  # How many policies may be deciding at once.
  concurrency: 8
  # How long a silent leader keeps the lease.
  leaseDuration: 15s
  # text or json.
  logFormat: json
  # error, warn, info, debug or trace.
  logLevel: info

# Whoever can send telemetry can steer traffic. Use these, networkPolicy.receiverFrom, or both.
receiver:
  # A Secret whose key `token` holds the bearer tokens that are accepted, one a line.
  tokenSecret: ""
  # A kubernetes.io/tls Secret. OTLP is then served over TLS only.
  tlsSecret: ""

telemetry:
  # How long after a window ends its records may still arrive.
  grace: 10s
  # Records held by each replica. Past this, traces are thinned and the rates corrected.
  maxRecords: 1000000
  # Traces asked of Jaeger or Zipkin at a time.
  pollLimit: 1000
  # Your own access-log format, as Envoy's format string or JSON map, if lines arrive in it.
  accessLogFormat: ""
  # Servers to query. tokenSecret has the key `token`, caSecret the key `ca.crt`, and
  # headerSecret the key `header`, which holds NAME=VALUE.
  jaeger: {url: "", tokenSecret: "", caSecret: "", headerSecret: ""}
  zipkin: {url: "", tokenSecret: "", caSecret: "", headerSecret: ""}
  prometheus: {url: "", tokenSecret: "", caSecret: "", headerSecret: ""}

peers:
  # A Secret whose key `token` the replicas show each other. The chart makes one if this is empty.
  # A token that is replaced counts for ten minutes more.
  tokenSecret: ""
  # A name in the certificate of receiver.tlsSecret, which must then hold `ca.crt`. The replicas
  # then talk over TLS too.
  tlsName: ""

crds:
  # The CRDs are upgraded with the chart, and stay when it is removed.
  install: true

rbac:
  create: true
serviceAccount:
  create: true
  # The release's full name if empty.
  name: ""
  annotations: {}

service:
  annotations: {}

networkPolicy:
  enabled: true
  # Who may send telemetry, as the `from` of a NetworkPolicy. Empty for anyone.
  receiverFrom: []
  # Who may read metrics. Empty for anyone.
  metricsFrom: []

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# These two need the Prometheus Operator's CRDs.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

resources:
  requests: {cpu: 250m, memory: 256Mi}
  limits: {memory: 1Gi}

podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

podLabels:
  # A sidecar would report each batch of telemetry as telemetry.
  sidecar.istio.io/inject: "false"
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
# If empty, the replicas are spread over zones, and then over Nodes, as far as there is room.
topologySpreadConstraints: []
priorityClassName: ""

# A flag here replaces the chart's own, or adds to it if it is repeatable.
extraArgs: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

nameOverride: ""
fullnameOverride: ""
