{{- define "fluidlb.nodeRules" -}}
- apiGroups: [""]
  resources: [nodes]
  verbs: [list, watch]
{{- end }}

{{- define "fluidlb.replicaRules" -}}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ include "fluidlb.fullname" . }}]
  verbs: [get, update]
- apiGroups: [""]
  resources: [pods]
  verbs: [list, watch]
{{- end }}

{{- if .Values.rbac.create }}
{{- $name := include "fluidlb.fullname" . }}
{{- range .Values.watchNamespaces | default (list "") }}
{{- include "fluidlb.grant" (dict "root" $ "name" $name "namespace" . "rules" (include "fluidlb.rules" $)) }}
{{- end }}
{{- /* A pod's locality is in its Node's labels, and Nodes have no namespace. */}}
{{- include "fluidlb.grant" (dict "root" . "name" (print $name "-nodes") "rules" (include "fluidlb.nodeRules" .)) }}
{{- include "fluidlb.grant" (dict "root" . "name" (print $name "-replicas") "namespace" .Release.Namespace "rules" (include "fluidlb.replicaRules" .)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-view
  labels:
    {{- include "fluidlb.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [fluidlb.dev]
    resources: [balancingpolicies, clusterbalancingpolicies, costmodels]
    verbs: [get, list, watch]
{{- end }}
