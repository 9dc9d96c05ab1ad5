{{- /*
The policy is a hook, because its CRD is installed with it. So it is no part of the release, and an
upgrade never touches it. The Job gives its targets back before the operator goes.
*/}}
{{- if (.Values.clusterPolicy).create }}
{{- if .Values.watchNamespaces }}
{{- fail "clusterPolicy.create needs rights in every namespace, so it cannot go with watchNamespaces" }}
{{- end }}
{{- $name := include "fluidlb.policyName" . }}
{{- $isServed := .Capabilities.APIVersions.Has "fluidlb.dev/v1alpha1/ClusterBalancingPolicy" }}
{{- if not (and $isServed (lookup "fluidlb.dev/v1alpha1" "ClusterBalancingPolicy" "" $name)) }}
apiVersion: fluidlb.dev/v1alpha1
kind: ClusterBalancingPolicy
metadata:
  name: {{ quote $name }}
  labels:
    {{- include "fluidlb.selectorLabels" . | nindent 4 }}
  annotations:
    helm.sh/hook: post-install,post-upgrade
    # The default would delete a policy of this name first.
    helm.sh/hook-delete-policy: hook-failed
spec:
  {{- merge (dict "mode" "Recommend") (.Values.clusterPolicy.spec | default dict) (dict "targets" (list (dict "kind" "Service" "selector" dict))) | toYaml | nindent 2 }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "fluidlb.fullname" . | trunc 55 }}-restore
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "fluidlb.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 3
  template:
    metadata:
      labels:
        # A sidecar would keep the Job from ending.
        sidecar.istio.io/inject: "false"
    spec:
      restartPolicy: Never
      serviceAccountName: {{ include "fluidlb.serviceAccountName" . }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: restore
          image: {{ include "fluidlb.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [restore, --cluster-policy, --delete, {{ quote $name }}]
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
      {{- range $field, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
{{- end }}
