{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "fluidlb.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "fluidlb.selectorLabels" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 4317}, {port: 4318}]
      {{- with .Values.networkPolicy.receiverFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports: [{port: 4319}]
      from:
        - podSelector:
            matchLabels:
              {{- include "fluidlb.selectorLabels" . | nindent 14 }}
    - ports: [{port: 8080}]
      {{- with .Values.networkPolicy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
