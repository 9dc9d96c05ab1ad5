{{- define "fluidlb.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "fluidlb.fullname" -}}
{{- $name := include "fluidlb.name" . }}
{{- $full := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) }}
{{- .Values.fullnameOverride | default $full | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "fluidlb.selectorLabels" -}}
app.kubernetes.io/name: {{ include "fluidlb.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "fluidlb.labels" -}}
{{ include "fluidlb.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" | trunc 63 }}
{{- end }}

{{/* The metadata of an object in the release's namespace. Its labels come last, to be added to. */}}
{{- define "fluidlb.metadata" -}}
name: {{ include "fluidlb.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "fluidlb.labels" . | nindent 2 }}
{{- end }}

{{- define "fluidlb.serviceAccountName" -}}
{{ .Values.serviceAccount.name | default (include "fluidlb.fullname" .) }}
{{- end }}

{{- define "fluidlb.peerSecretName" -}}
{{ .Values.peers.tokenSecret | default (printf "%s-peers" (include "fluidlb.fullname" .)) }}
{{- end }}

{{- define "fluidlb.policyName" -}}
{{ .Values.clusterPolicy.name | default "mesh" }}
{{- end }}

{{- define "fluidlb.image" -}}
{{- with .Values.image }}
{{- if .digest }}{{ .repository }}@{{ .digest }}
{{- else }}{{ .repository }}:{{ .tag | default $.Chart.AppVersion }}
{{- end }}
{{- end }}
{{- end }}

{{/* The Secrets to mount under /etc/fluidlb, by folder. */}}
{{- define "fluidlb.secrets" -}}
peers: {{ include "fluidlb.peerSecretName" . | quote }}
{{- with .Values.receiver.tokenSecret }}
receiver-token: {{ quote . }}
{{- end }}
{{- with .Values.receiver.tlsSecret }}
receiver-tls: {{ quote . }}
{{- end }}
{{- range $name, $server := pick .Values.telemetry "jaeger" "zipkin" "prometheus" }}
{{- if and $server.url $server.tokenSecret }}
{{ $name }}-token: {{ quote $server.tokenSecret }}
{{- end }}
{{- if and $server.url $server.caSecret }}
{{ $name }}-ca: {{ quote $server.caSecret }}
{{- end }}
{{- end }}
{{- end }}

{{/* Not empty if the operator may make rules. Values reused from an older release lack these keys. */}}
{{- define "fluidlb.makesRules" -}}
{{- if kindIs "bool" .Values.makeRules | ternary .Values.makeRules (.Values.clusterPolicy).create }}yes{{ end }}
{{- end }}

{{- define "fluidlb.args" -}}
- operator
- --log-format={{ .Values.operator.logFormat }}
- --lease-name={{ include "fluidlb.fullname" . }}
- --lease-duration={{ .Values.operator.leaseDuration }}
- --propagation-delay={{ .Values.operator.propagationDelay }}
- --max-window={{ .Values.operator.maxWindow }}
- --concurrency={{ int .Values.operator.concurrency }}
{{- range .Values.watchNamespaces }}
- --watch-namespace={{ . }}
{{- end }}
{{- if include "fluidlb.makesRules" . }}
- --make-rules
{{- end }}
{{- with .Values.rootNamespace }}
- --root-namespace={{ . }}
{{- end }}
- --telemetry-grace={{ .Values.telemetry.grace }}
- --max-records={{ int .Values.telemetry.maxRecords }}
- --poll-limit={{ int .Values.telemetry.pollLimit }}
{{- with .Values.telemetry.accessLogFormat }}
- {{ print "--access-log-format=" . | quote }}
{{- end }}
{{- if .Values.receiver.tokenSecret }}
- --otlp-token-file=/etc/fluidlb/receiver-token/token
{{- end }}
{{- if .Values.receiver.tlsSecret }}
- --otlp-tls-cert-file=/etc/fluidlb/receiver-tls/tls.crt
- --otlp-tls-key-file=/etc/fluidlb/receiver-tls/tls.key
{{- end }}
{{- range $name, $server := pick .Values.telemetry "jaeger" "zipkin" "prometheus" }}
{{- if $server.url }}
- {{ printf "--%s-url=%s" $name $server.url | quote }}
{{- if $server.tokenSecret }}
- --{{ $name }}-token-file=/etc/fluidlb/{{ $name }}-token/token
{{- end }}
{{- if $server.caSecret }}
- --{{ $name }}-ca-file=/etc/fluidlb/{{ $name }}-ca/ca.crt
{{- end }}
{{- end }}
{{- end }}
{{- /* Even one replica has a peer while it is being replaced. */}}
- --peer-token-file=/etc/fluidlb/peers/token
- --peer-selector=app.kubernetes.io/name={{ include "fluidlb.name" . }},app.kubernetes.io/instance={{ .Release.Name }}
{{- with .Values.peers.tlsName }}
{{- $_ := required "peers.tlsName needs receiver.tlsSecret" $.Values.receiver.tlsSecret }}
- --peer-tls-name={{ . }}
- --peer-ca-file=/etc/fluidlb/receiver-tls/ca.crt
{{- end }}
{{- range .Values.extraArgs }}
- {{ quote . }}
{{- end }}
{{- end }}

{{/* What the operator may do in each namespace that it watches. */}}
{{- define "fluidlb.rules" -}}
- apiGroups: [fluidlb.dev]
  resources: [balancingpolicies]
  verbs: [get, list, watch, patch]
- apiGroups: [fluidlb.dev]
  resources: [balancingpolicies/status]
  verbs: [patch]
- apiGroups: [fluidlb.dev]
  resources: [costmodels]
  verbs: [list, watch]
- apiGroups: [networking.istio.io]
  resources: [destinationrules, virtualservices]
  verbs: [get, list, watch, patch]
{{- if include "fluidlb.makesRules" . }}
- apiGroups: [networking.istio.io]
  resources: [destinationrules]
  verbs: [create, delete]
{{- end }}
{{- if not .Values.watchNamespaces }}
- apiGroups: [fluidlb.dev]
  resources: [clusterbalancingpolicies]
  verbs: [get, list, watch, patch]
- apiGroups: [fluidlb.dev]
  resources: [clusterbalancingpolicies/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [namespaces]
  verbs: [list, watch]
{{- else }}
{{- /* In a Role, this reaches the Role's own namespace and no other. */}}
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get]
{{- end }}
{{- if (.Values.clusterPolicy).create }}
- apiGroups: [fluidlb.dev]
  resources: [clusterbalancingpolicies]
  resourceNames: [{{ include "fluidlb.policyName" . | quote }}]
  verbs: [delete]
{{- end }}
- apiGroups: [gateway.networking.k8s.io]
  resources: [httproutes]
  verbs: [get, list, watch, patch]
- apiGroups: [argoproj.io]
  resources: [rollouts]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [pods, services]
  verbs: [list, watch]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{/* A role and its binding to the operator. Without a namespace, they are cluster-wide. */}}
{{- define "fluidlb.grant" }}
{{- $role := empty .namespace | ternary "ClusterRole" "Role" }}
{{- range $kind := list $role (print $role "Binding") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $.name }}
  {{- with $.namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "fluidlb.labels" $.root | nindent 4 }}
{{- if eq $kind $role }}
rules:
  {{- $.rules | nindent 2 }}
{{- else }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $role }}, name: {{ $.name }}}
subjects:
  - kind: ServiceAccount
    name: {{ include "fluidlb.serviceAccountName" $.root }}
    namespace: {{ $.root.Release.Namespace | quote }}
{{- end }}
{{- end }}
{{- end }}
