# An OpenTelemetry Collector that copies the mesh's spans to both Jaeger and fluidlb, since a proxy
# has only one tracing provider. Tail sampling must not come before the copy to fluidlb.
receivers:
  otlp:
    protocols:
      grpc: {endpoint: "0.0.0.0:4317"}
processors:
  batch: {timeout: 1s}
exporters:
  otlp/jaeger:
    endpoint: jaeger-collector.observability.svc.cluster.local:4317
    tls: {insecure: true}
  otlp/fluidlb:
    endpoint: fluidlb.fluidlb-system.svc.cluster.local:4317
    tls: {insecure: true}
    # If the operator has a certificate and a token:
    # tls: {ca_file: /etc/fluidlb/ca.crt}
    # headers: {authorization: "Bearer ${env:FLUIDLB_TOKEN}"}
service:
  pipelines:
    traces: {receivers: [otlp], processors: [batch], exporters: [otlp/jaeger, otlp/fluidlb]}
