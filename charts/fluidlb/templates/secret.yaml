{{- if not .Values.peers.tokenSecret }}
{{- $name := include "fluidlb.peerSecretName" . }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "fluidlb.labels" . | nindent 4 }}
data:
  {{- /* An upgrade keeps the token, so that old and new replicas trust each other. */}}
  token: {{ lookup "v1" "Secret" .Release.Namespace $name | dig "data" "token" (randAlphaNum 48 | b64enc) }}
{{- end }}
