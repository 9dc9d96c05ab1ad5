groups:
  - name: fluidlb-pinned
    # With a scrape every 15 s, these fire within a minute.
    interval: 10s
    rules:
      - alert: FluidlbWeightsUnwatched
        expr: max by (namespace, policy, reason) (fluidlb_weights_unwatched) == 1
        for: 20s
        labels: {severity: warning}
        annotations:
          summary: "The weights of {{ $labels.namespace }}/{{ $labels.policy }} are pinned with no reflex behind them: {{ $labels.reason }}."
          description: "Resume the policy, or run: fluidlb restore -n {{ $labels.namespace }} {{ $labels.policy }}"
      - alert: FluidlbWeightsAbandoned
        expr: count(max_over_time(fluidlb_weights_unwatched[15m])) and on () absent(fluidlb_leader == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Weights are pinned, and no fluidlb replica leads.
          description: "Bring the operator back, or run: fluidlb restore --all"
  - name: fluidlb
    rules:
      - alert: FluidlbHasNoLeader
        expr: absent(fluidlb_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No fluidlb replica holds the lease, so the weights stay as they are.
      - alert: FluidlbPolicyNotReady
        expr: max by (namespace, policy) (fluidlb_policy_ready{reason!~"Suspended|CollectingTelemetry"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} is not steering."
          description: "fluidlb status -n {{ $labels.namespace }} {{ $labels.policy }} says why."
      - alert: FluidlbObjectiveMissed
        expr: fluidlb_objective_observed_seconds > fluidlb_objective_limit_seconds
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.objective }} of {{ $labels.namespace }}/{{ $labels.policy }} is over its limit."
      - alert: FluidlbRefusesTelemetry
        expr: sum by (reason) (rate(fluidlb_telemetry_refused_requests_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "fluidlb is turning OTLP requests away: {{ $labels.reason }}."
      - alert: FluidlbReconcileFails
        expr: sum(rate(fluidlb_reconcile_errors_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: fluidlb's calls to the API server keep failing; its log has the error.
