{{- $tls := not (empty .Values.receiver.tlsSecret) }}
apiVersion: v1
kind: Service
metadata:
  {{- include "fluidlb.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- if semverCompare ">=1.31.0-0" .Capabilities.KubeVersion.Version }}
  # Telemetry stays in its zone where that has a replica, and so costs no transfer.
  trafficDistribution: PreferClose
  {{- end }}
  selector:
    {{- include "fluidlb.selectorLabels" . | nindent 4 }}
  ports:
    - {name: otlp-grpc, port: 4317, targetPort: otlp-grpc, appProtocol: {{ ternary "tls" "grpc" $tls }}}
    - {name: otlp-http, port: 4318, targetPort: otlp-http, appProtocol: {{ ternary "tls" "http" $tls }}}
    - {name: metrics, port: 8080, targetPort: metrics, appProtocol: http}
