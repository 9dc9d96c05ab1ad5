# Tells Istio where fluidlb is. Merge it into the mesh's own configuration:
#   istioctl install -f your-istio.yaml -f mesh-config.yaml
# or put `meshConfig` in the values of the istiod chart. A list is replaced whole, so copy in the
# extension providers that you already have. Nothing is sent until telemetry.yaml is applied.
apiVersion: install.istio.io/v1alpha1
kind: IstioOperator
spec:
  meshConfig:
    extensionProviders:
      - name: fluidlb-logs
        envoyOtelAls:
          service: fluidlb.fluidlb-system.svc.cluster.local
          port: 4317
          logFormat:
            text: "-" # the labels say it all
            labels:
              pod: "%ENVIRONMENT(POD_NAME)%"
              namespace: "%ENVIRONMENT(POD_NAMESPACE)%"
              address: "%ENVIRONMENT(INSTANCE_IP)%"
              request_id: "%REQ(X-REQUEST-ID)%"
              method: "%REQ(:METHOD)%"
              authority: "%REQ(:AUTHORITY)%"
              path: "%REQ(X-ENVOY-ORIGINAL-PATH?:PATH)%"
              response_code: "%RESPONSE_CODE%"
              response_flags: "%RESPONSE_FLAGS%"
              user_agent: "%REQ(USER-AGENT)%"
              upstream_service_time: "%RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)%"
              bytes_received: "%BYTES_RECEIVED%"
              bytes_sent: "%BYTES_SENT%"
              duration: "%DURATION%"
              upstream_cluster: "%UPSTREAM_CLUSTER%"
              upstream_host: "%UPSTREAM_HOST%"
              upstream_local_address: "%UPSTREAM_LOCAL_ADDRESS%"
              downstream_local_address: "%DOWNSTREAM_LOCAL_ADDRESS%"
              downstream_remote_address: "%DOWNSTREAM_REMOTE_ADDRESS%"
              requested_server_name: "%REQUESTED_SERVER_NAME%"
              # These two need Envoy 1.30 or later. With an older proxy, leave them out.
              duration_us: "%COMMON_DURATION(DS_RX_BEG:DS_TX_END:us)%"
              grpc_status: "%GRPC_STATUS_NUMBER%"
      # Only if you send spans instead of logs.
      - name: fluidlb-spans
        opentelemetry:
          service: fluidlb.fluidlb-system.svc.cluster.local
          port: 4317
