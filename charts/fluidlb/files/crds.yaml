apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: balancingpolicies.fluidlb.dev
spec:
  group: fluidlb.dev
  names:
    categories:
    - fluidlb
    kind: BalancingPolicy
    plural: balancingpolicies
    shortNames:
    - bp
    singular: balancingpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].reason
      name: Reason
      type: string
    - jsonPath: .status.summary.latency
      name: Latency
      type: string
    - jsonPath: .status.summary.weights
      name: Weights
      type: string
    - jsonPath: .status.summary.cost
      name: Cost/h
      type: string
    - jsonPath: .status.summary.saving
      name: Saving
      type: string
    - jsonPath: .status.savings.summary
      name: Saving/month
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Keeps traffic weights at the cheapest split that meets latency objectives.
        properties:
          spec:
            description: Keeps the weights of its targets at the cheapest split that meets its objectives.
            properties:
              cloud:
                description: A cloud whose list prices are built in.
                enum:
                - aws
                - gcp
                - azure
                nullable: true
                type: string
              costModel:
                description: |-
                  The CostModel that holds the prices: one of this namespace or, in a ClusterBalancingPolicy,
                  `namespace/name`. If left out, the cloud's list prices for transfer apply.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
              localities:
                description: Localities of pods that this API server cannot place. They win over Pod and Node labels.
                items:
                  description: The pods of one locality.
                  properties:
                    cidrs:
                      description: Address ranges, such as `10.8.0.0/16`.
                      items:
                        format: cidr
                        type: string
                      maxItems: 1024
                      type: array
                    name:
                      description: 'The locality: `region/zone`.'
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be region, region/zone or region/zone/subzone, with no *
                        rule: self.matches('^[^*/ ]+(/[^*/ ]+){0,2}$')
                    pods:
                      description: Pod names. `*` matches any text.
                      items:
                        maxLength: 253
                        minLength: 1
                        type: string
                      maxItems: 1024
                      type: array
                  required:
                  - name
                  type: object
                maxItems: 256
                type: array
              minSavingPerMonth:
                description: |-
                  A Service without weights is left alone unless they could save this much a month; 0.1 if
                  left out.
                format: double
                minimum: 0.0
                nullable: true
                type: number
              mode:
                default: Recommend
                description: '`Recommend` writes each decision to status only; `Apply` also writes the weights.'
                enum:
                - Recommend
                - Apply
                type: string
              model:
                default: LoadFollowing
                description: 'Which model predicts latency: `LoadFollowing`, or `Thesis` for the one published.'
                enum:
                - LoadFollowing
                - Thesis
                type: string
              objectives:
                description: |-
                  The latencies to keep. If left out, each entry point's p95 is held within 10% of what the
                  original split would give.
                items:
                  description: A limit on a percentile of one service's response time.
                  properties:
                    latency:
                      description: The limit, such as `600ms`.
                      maxLength: 40
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                        rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                      - message: must be above 0
                        rule: duration(self) > duration('0s')
                    name:
                      description: What status, events and metrics call this objective.
                      maxLength: 253
                      minLength: 1
                      type: string
                    operation:
                      description: Only requests whose span has this name. `*` matches any text.
                      maxLength: 1024
                      minLength: 1
                      nullable: true
                      type: string
                    path:
                      description: Only requests for this path. `*` matches any text.
                      maxLength: 1024
                      minLength: 1
                      nullable: true
                      type: string
                    penaltyWeight:
                      description: Under `Gradient`, replaces `step.gradient.penaltyWeight` for this objective.
                      format: double
                      nullable: true
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0
                        rule: self > 0.0
                    percentile:
                      description: The percentile, above 0 and below 100.
                      format: double
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0 and below 100, as in 95 or 99.9
                        rule: self > 0.0 && self < 100.0
                    service:
                      description: The service whose response time is limited.
                      maxLength: 253
                      minLength: 1
                      type: string
                    steepness:
                      description: Under `Gradient`, replaces `step.gradient.steepness` for this objective.
                      format: double
                      nullable: true
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0
                        rule: self > 0.0
                  required:
                  - latency
                  - name
                  - percentile
                  - service
                  type: object
                maxItems: 256
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              reflex:
                description: What moves the weights between windows.
                properties:
                  enabled:
                    description: 'Whether it does. If left out: yes, except under `step.strategy: Gradient`.'
                    nullable: true
                    type: boolean
                type: object
              restore:
                description: Stops deciding and puts the original weights back. The policy stays.
                type: boolean
              services:
                description: The capacity of each service's pods.
                items:
                  description: The capacity of one service's pods.
                  properties:
                    cores:
                      description: 'Cores in each pod. If left out: the pod''s CPU limit, or else an estimate from the telemetry.'
                      format: double
                      nullable: true
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0
                        rule: self > 0.0
                    name:
                      description: The service. `backend` also matches Istio's `backend.<namespace>`.
                      maxLength: 253
                      minLength: 1
                      type: string
                    work:
                      description: |-
                        The CPU time of an average request, such as `3ms`. The rest of its own time is waiting. If
                        left out, it is estimated.
                      maxLength: 40
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                        rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                      - message: must be above 0
                        rule: duration(self) > duration('0s')
                    workers:
                      description: Declares each pod a first-come pool of this many workers, as Gunicorn and PHP-FPM are.
                      format: int32
                      maximum: 1000000.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                  required:
                  - name
                  type: object
                maxItems: 1024
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              shares:
                description: Bounds on the share of a locality or route destination, for a drain or a commitment.
                items:
                  description: 'Bounds on one destination''s share. Equal bounds pin it; `max: 0` drains it.'
                  properties:
                    from:
                      description: The callers' locality, or the route's name; every row if left out.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    max:
                      description: The largest share, in percent.
                      format: int32
                      maximum: 100.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    min:
                      description: The smallest share, in percent.
                      format: int32
                      maximum: 100.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    target:
                      description: The target's name; every target if left out.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    to:
                      description: The locality, or the route's destination, whose share is bounded.
                      maxLength: 253
                      minLength: 1
                      type: string
                  required:
                  - to
                  type: object
                  x-kubernetes-validations:
                  - message: needs min, max or both
                    rule: has(self.min) || has(self.max)
                  - message: min must not be above max
                    rule: '!has(self.min) || !has(self.max) || self.min <= self.max'
                maxItems: 256
                type: array
              step:
                default:
                  strategy: TrustRegion
                  maxChange: 0.15
                  limitPer: Policy
                  minWeight: 1
                  gradient:
                    scale: 0.5
                    penaltyWeight: 5.0
                    steepness: 10.0
                description: How the weights move.
                properties:
                  gradient:
                    default:
                      scale: 0.5
                      penaltyWeight: 5.0
                      steepness: 10.0
                    description: The constants of the `Gradient` strategy.
                    properties:
                      horizon:
                        description: 'With `model: Thesis`, prices the state this long after the move, not the stationary one.'
                        maxLength: 40
                        nullable: true
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                          rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                        - message: must be above 0
                          rule: duration(self) > duration('0s')
                      penaltyWeight:
                        default: 5.0
                        description: The penalty at an objective's limit, in the currency per hour.
                        format: double
                        type: number
                        x-kubernetes-validations:
                        - message: must be above 0
                          rule: self > 0.0
                      scale:
                        default: 0.5
                        description: What the gradient is multiplied by.
                        format: double
                        type: number
                        x-kubernetes-validations:
                        - message: must be above 0
                          rule: self > 0.0
                      steepness:
                        default: 10.0
                        description: How fast the penalty grows past the limit, per second.
                        format: double
                        type: number
                        x-kubernetes-validations:
                        - message: must be above 0
                          rule: self > 0.0
                    type: object
                  limitPer:
                    default: Policy
                    description: |-
                      `Policy`: all rows share `maxChange`. `Row`: each row has its own, and goes further as long
                      as no pool gets much busier than its service has been seen to be.
                    enum:
                    - Policy
                    - Row
                    type: string
                  maxChange:
                    default: 0.15
                    description: 'The longest move in one window: the 2-norm of the change in shares.'
                    format: double
                    type: number
                    x-kubernetes-validations:
                    - message: must be above 0 and at most 10; 0.15 is 15 points
                      rule: self > 0.0 && self <= 10.0
                  minHeadroom:
                    description: |-
                      The least sudden surge in one zone, as a multiple of its load, that the weights must ride out
                      until the reflex lands. No more is asked than a split by capacity gives.
                    format: double
                    nullable: true
                    type: number
                    x-kubernetes-validations:
                    - message: must be from 1 to 100; 2 is twice a zone's load
                      rule: self >= 1.0 && self <= 100.0
                  minWeight:
                    default: 1
                    description: The smallest weight, in percent, so that every place stays a fallback and stays observed.
                    format: int32
                    maximum: 50.0
                    minimum: 1.0
                    type: integer
                  strategy:
                    default: TrustRegion
                    description: '`TrustRegion` takes the best move inside the step limit; `Gradient` takes one gradient step.'
                    enum:
                    - TrustRegion
                    - Gradient
                    type: string
                type: object
              suspend:
                default: false
                description: Stops deciding and leaves the weights as they are.
                type: boolean
              targets:
                description: The Services, or the objects, whose weights are steered.
                items:
                  description: One object whose weights are steered, or some Services.
                  properties:
                    kind:
                      description: |-
                        DestinationRule, VirtualService or HTTPRoute. For a Service, fluidlb finds its
                        DestinationRule, or makes one.
                      enum:
                      - DestinationRule
                      - VirtualService
                      - HTTPRoute
                      - Service
                      type: string
                    name:
                      default: ''
                      description: The object's name. In a ClusterBalancingPolicy, `namespace/name`.
                      maxLength: 253
                      type: string
                    selector:
                      description: In place of a name, the labels of the Services. `{}` is all of them.
                      nullable: true
                      properties:
                        matchExpressions:
                          description: Further conditions on labels.
                          items:
                            description: A condition on one label.
                            properties:
                              key:
                                description: The label.
                                type: string
                              operator:
                                description: In, NotIn, Exists or DoesNotExist.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: The values, for In and NotIn.
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                          maxItems: 1024
                          type: array
                        matchLabels:
                          additionalProperties:
                            type: string
                          description: Labels that must have these values.
                          type: object
                      type: object
                  required:
                  - kind
                  type: object
                  x-kubernetes-validations:
                  - message: needs a name or, for Services, a selector in its place
                    rule: 'has(self.selector) ? self.kind == ''Service'' && size(self.name) == 0 : size(self.name) > 0'
                maxItems: 256
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - kind
                - name
                x-kubernetes-list-type: map
              telemetry:
                default:
                  samplingPercent: 100.0
                description: What the telemetry cannot say about itself.
                properties:
                  samplingPercent:
                    default: 100.0
                    description: The percentage of requests that are traced. Access logs are never sampled.
                    format: double
                    type: number
                    x-kubernetes-validations:
                    - message: must be above 0 and at most 100
                      rule: self > 0.0 && self <= 100.0
                type: object
              window:
                default: 5m
                description: How much telemetry each decision rests on, and so how often the weights may move.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                  rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                - message: must be at least 1s
                  rule: duration(self) >= duration('1s')
            required:
            - targets
            type: object
            x-kubernetes-validations:
            - message: each shares[].target must be the name of one of the targets
              rule: '!has(self.shares) || self.shares.all(s, !has(s.target) || self.targets.exists(t, t.name == s.target || has(t.selector)))'
          status:
            description: What the operator last saw and did.
            nullable: true
            properties:
              conditions:
                description: '`Ready`, `TargetsWritable` and `ObjectivesMet`.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              costPerHour:
                description: The cost of the latest window's traffic.
                format: double
                nullable: true
                type: number
              evenSplitCostPerHour:
                description: Its cost under an even split.
                format: double
                nullable: true
                type: number
              headroom:
                description: 'The risk that the saving buys: how large a surge the weights ride out.'
                nullable: true
                properties:
                  bottleneck:
                    description: The pool that would fall behind first.
                    type: string
                  locality:
                    description: The zone with the least room.
                    type: string
                  originalSurge:
                    description: The same under the original split.
                    format: double
                    type: number
                  seconds:
                    description: How long the reflex is taken to need.
                    format: double
                    type: number
                  surge:
                    description: That surge, as a multiple of the zone's load. Below 1, the present load is already too much.
                    format: double
                    type: number
                required:
                - bottleneck
                - locality
                - originalSurge
                - seconds
                - surge
                type: object
              history:
                description: Earlier decisions, newest first. Of a run of equal holds, the last is kept.
                items:
                  description: One window's decision.
                  properties:
                    applied:
                      description: Whether new weights were written to the targets.
                      type: boolean
                    code:
                      description: Why, in a word.
                      type: string
                    decision:
                      description: '`Hold`, `Shift` or `Revert`.'
                      type: string
                    reason:
                      description: Why, in a sentence.
                      type: string
                    records:
                      description: How many spans and log lines the window held, after any thinning.
                      format: int64
                      type: integer
                    windowEnd:
                      description: When the window ended.
                      format: date-time
                      type: string
                  required:
                  - applied
                  - code
                  - decision
                  - reason
                  - records
                  - windowEnd
                  type: object
                type: array
              lastDecision:
                description: The decision on the latest window.
                nullable: true
                properties:
                  applied:
                    description: Whether new weights were written to the targets.
                    type: boolean
                  code:
                    description: Why, in a word.
                    type: string
                  decision:
                    description: '`Hold`, `Shift` or `Revert`.'
                    type: string
                  reason:
                    description: Why, in a sentence.
                    type: string
                  records:
                    description: How many spans and log lines the window held, after any thinning.
                    format: int64
                    type: integer
                  windowEnd:
                    description: When the window ended.
                    format: date-time
                    type: string
                required:
                - applied
                - code
                - decision
                - reason
                - records
                - windowEnd
                type: object
              leftAlone:
                description: The Services that are left alone, by reason.
                items:
                  description: The Services that are left alone for one reason.
                  properties:
                    count:
                      description: How many there are.
                      format: int32
                      minimum: 0.0
                      type: integer
                    message:
                      description: Why the first of them is, in a sentence.
                      type: string
                    reason:
                      description: Why, in a word.
                      type: string
                    services:
                      description: The first twenty.
                      items:
                        type: string
                      type: array
                  required:
                  - count
                  - message
                  - reason
                  - services
                  type: object
                type: array
              lowConfidence:
                description: Whether recent windows differed from their predictions, which shortens the steps.
                type: boolean
              memory:
                description: 'The controller''s memory: versioned JSON, gzipped, in base64.'
                nullable: true
                type: string
              objectives:
                description: Each objective in the latest window.
                items:
                  description: An objective, as measured and as predicted.
                  properties:
                    costPerMillisecondHour:
                      description: 'Where this objective binds: what one more millisecond of its limit would save an hour.'
                      format: double
                      nullable: true
                      type: number
                    limitSeconds:
                      description: Its limit.
                      format: double
                      type: number
                    name:
                      description: The objective's name.
                      type: string
                    observedSeconds:
                      description: The percentile measured in the window.
                      format: double
                      type: number
                    percentile:
                      description: Its percentile.
                      format: double
                      type: number
                    predictedSeconds:
                      description: The percentile predicted under `weights`.
                      format: double
                      type: number
                  required:
                  - limitSeconds
                  - name
                  - observedSeconds
                  - percentile
                  - predictedSeconds
                  type: object
                type: array
              observedGeneration:
                description: The `metadata.generation` that the conditions describe.
                format: int64
                nullable: true
                type: integer
              predictedCostPerHour:
                description: Its cost under `weights`.
                format: double
                nullable: true
                type: number
              reflex:
                description: The reflex's last move.
                nullable: true
                properties:
                  code:
                    description: Why, in a word.
                    type: string
                  reason:
                    description: Why, and what moved.
                    type: string
                  time:
                    description: When it was written.
                    format: date-time
                    type: string
                required:
                - code
                - reason
                - time
                type: object
              replicaAdvice:
                description: The cheapest pod counts, when a price has `perReplicaHour`. They are never written.
                nullable: true
                properties:
                  pools:
                    description: The advice for each service and locality.
                    items:
                      description: The pods of one service in one locality.
                      properties:
                        advised:
                          description: How many are advised.
                          format: int32
                          minimum: 0.0
                          type: integer
                        current:
                          description: How many pods there are.
                          format: int32
                          minimum: 0.0
                          type: integer
                        locality:
                          description: The locality.
                          type: string
                        service:
                          description: The service.
                          type: string
                      required:
                      - advised
                      - current
                      - locality
                      - service
                      type: object
                    type: array
                  summary:
                    description: The advice in words.
                    type: string
                required:
                - summary
                type: object
              savings:
                description: What is saved, against the split from before fluidlb.
                nullable: true
                properties:
                  countedUntil:
                    description: The end of the last window that is counted in the total.
                    format: date-time
                    nullable: true
                    type: string
                  currency:
                    default: ''
                    description: The currency of these amounts.
                    type: string
                  originalPerMonth:
                    default: 0.0
                    description: What the latest window's traffic would cost a month under the original split.
                    format: double
                    type: number
                  originalSeconds:
                    additionalProperties:
                      format: double
                      type: number
                    description: Each objective's percentile, as last measured before the first write.
                    type: object
                  perMonth:
                    default: 0.0
                    description: How much less it costs under the weights in force.
                    format: double
                    type: number
                  predictedPerMonth:
                    default: 0.0
                    description: How much less it would cost under the weights last decided.
                    format: double
                    type: number
                  summary:
                    default: ''
                    description: The column of `kubectl get`, for people.
                    type: string
                  telemetryPerMonth:
                    default: 0.0
                    description: What it would cost a month to send all of its access logs to a fluidlb in one zone.
                    format: double
                    type: number
                  total:
                    default: 0.0
                    description: What has been saved so far, before the cost of telemetry.
                    format: double
                    type: number
                type: object
              summary:
                description: The columns of `kubectl get`, for people.
                nullable: true
                properties:
                  cost:
                    description: The cost of an hour.
                    nullable: true
                    type: string
                  latency:
                    description: The observed percentile and the limit of the objective nearest its limit.
                    nullable: true
                    type: string
                  saving:
                    description: How far that is below the cost of the original split.
                    nullable: true
                    type: string
                  weights:
                    description: The first split.
                    nullable: true
                    type: string
                type: object
              targets:
                description: The targets that the operator has written, with what it needs to restore them.
                items:
                  description: A target that the operator has written, or is about to.
                  properties:
                    kind:
                      description: The target's kind.
                      enum:
                      - DestinationRule
                      - VirtualService
                      - HTTPRoute
                      type: string
                    name:
                      description: The target's name.
                      type: string
                    original:
                      description: Its weights from before the first write, as versioned JSON. Deleting the policy restores them.
                      type: string
                    overwrites:
                      description: Recent overwrites of the weights by someone else.
                      nullable: true
                      properties:
                        count:
                          description: How many.
                          format: int32
                          minimum: 0.0
                          type: integer
                        lastTime:
                          description: When the last was noticed.
                          format: date-time
                          type: string
                        manager:
                          description: The field manager behind the last.
                          type: string
                      required:
                      - count
                      - lastTime
                      - manager
                      type: object
                    uid:
                      description: The object's UID, which tells it from a later one of the same name.
                      type: string
                    written:
                      description: A digest of the weights last written, by which an overwrite is noticed.
                      nullable: true
                      type: string
                  required:
                  - kind
                  - name
                  - original
                  - uid
                  type: object
                type: array
              warnings:
                description: What weakens the fit, each with its remedy.
                items:
                  type: string
                type: array
              weights:
                description: The first 300 splits, as last decided. In `Recommend` mode these are the recommendation.
                items:
                  description: 'One split: a row of `distribute`, or the weights of one route.'
                  properties:
                    from:
                      description: The callers' locality, as in `edge/a/*`, or the route's name.
                      type: string
                    kind:
                      description: The target's kind.
                      enum:
                      - DestinationRule
                      - VirtualService
                      - HTTPRoute
                      type: string
                    target:
                      description: The target's name.
                      type: string
                    to:
                      additionalProperties:
                        format: int32
                        minimum: 0.0
                        type: integer
                      description: |-
                        Percent by locality or destination. A drained locality is left out; a drained route
                        destination stays, at 0.
                      type: object
                  required:
                  - from
                  - kind
                  - target
                  - to
                  type: object
                type: array
            type: object
        required:
        - spec
        title: BalancingPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: costmodels.fluidlb.dev
spec:
  group: fluidlb.dev
  names:
    categories:
    - fluidlb
    kind: CostModel
    plural: costmodels
    singular: costmodel
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.currency
      name: Currency
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The prices that a BalancingPolicy lowers the sum of.
        properties:
          spec:
            description: What it costs to serve a request in each locality, and to move bytes between them.
            properties:
              compute:
                default: []
                description: Prices of work. The first entry that matches a pod applies; a pod that none matches is free.
                items:
                  description: The prices of work in some localities. They add up.
                  properties:
                    locality:
                      description: 'The localities priced: `eu/a`, `eu/*` or `*`.'
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be a locality such as eu/a, a prefix such as eu/*, or *
                        rule: self.matches('^([^*/ ]+/){0,2}([^*/ ]+|[*])$')
                    perCoreHour:
                      default: 0.0
                      description: The price of one core kept busy for an hour.
                      format: double
                      minimum: 0.0
                      type: number
                    perInFlightHour:
                      default: 0.0
                      description: The price of one request being worked on for an hour. Waiting for a call is not work.
                      format: double
                      minimum: 0.0
                      type: number
                    perMillionRequests:
                      default: 0.0
                      description: The price of a million requests.
                      format: double
                      minimum: 0.0
                      type: number
                    perReplicaHour:
                      default: 0.0
                      description: The price of one pod for an hour. Weights cannot change it; replica advice uses it.
                      format: double
                      minimum: 0.0
                      type: number
                    service:
                      description: The service priced; every service if left out.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                  required:
                  - locality
                  type: object
                maxItems: 1024
                type: array
              currency:
                description: A label for the prices, such as USD. Nothing is converted.
                maxLength: 16
                minLength: 1
                nullable: true
                type: string
              transfer:
                default: []
                description: Prices of traffic. The first entry that matches a call applies.
                items:
                  description: The price of the bytes of calls from some localities to others.
                  properties:
                    from:
                      description: The callers' localities.
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be a locality such as eu/a, a prefix such as eu/*, or *
                        rule: self.matches('^([^*/ ]+/){0,2}([^*/ ]+|[*])$')
                    perGB:
                      description: The price of 10^9 bytes, requests and responses together.
                      format: double
                      minimum: 0.0
                      type: number
                    to:
                      description: The localities called. Calls inside one locality are free unless both ends name it exactly.
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be a locality such as eu/a, a prefix such as eu/*, or *
                        rule: self.matches('^([^*/ ]+/){0,2}([^*/ ]+|[*])$')
                  required:
                  - from
                  - perGB
                  - to
                  type: object
                maxItems: 1024
                type: array
            type: object
        required:
        - spec
        title: CostModel
        type: object
    served: true
    storage: true
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: clusterbalancingpolicies.fluidlb.dev
spec:
  group: fluidlb.dev
  names:
    categories:
    - fluidlb
    kind: ClusterBalancingPolicy
    plural: clusterbalancingpolicies
    shortNames:
    - cbp
    singular: clusterbalancingpolicy
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].reason
      name: Reason
      type: string
    - jsonPath: .status.summary.latency
      name: Latency
      type: string
    - jsonPath: .status.summary.cost
      name: Cost/h
      type: string
    - jsonPath: .status.summary.saving
      name: Saving
      type: string
    - jsonPath: .status.savings.summary
      name: Saving/month
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Keeps the weights of a whole mesh at the cheapest split that meets latency objectives.
        properties:
          spec:
            description: Keeps the weights of its targets at the cheapest split that meets its objectives.
            properties:
              cloud:
                description: A cloud whose list prices are built in.
                enum:
                - aws
                - gcp
                - azure
                nullable: true
                type: string
              costModel:
                description: |-
                  The CostModel that holds the prices: one of this namespace or, in a ClusterBalancingPolicy,
                  `namespace/name`. If left out, the cloud's list prices for transfer apply.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
              localities:
                description: Localities of pods that this API server cannot place. They win over Pod and Node labels.
                items:
                  description: The pods of one locality.
                  properties:
                    cidrs:
                      description: Address ranges, such as `10.8.0.0/16`.
                      items:
                        format: cidr
                        type: string
                      maxItems: 1024
                      type: array
                    name:
                      description: 'The locality: `region/zone`.'
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be region, region/zone or region/zone/subzone, with no *
                        rule: self.matches('^[^*/ ]+(/[^*/ ]+){0,2}$')
                    pods:
                      description: Pod names. `*` matches any text.
                      items:
                        maxLength: 253
                        minLength: 1
                        type: string
                      maxItems: 1024
                      type: array
                  required:
                  - name
                  type: object
                maxItems: 256
                type: array
              minSavingPerMonth:
                description: |-
                  A Service without weights is left alone unless they could save this much a month; 0.1 if
                  left out.
                format: double
                minimum: 0.0
                nullable: true
                type: number
              mode:
                default: Recommend
                description: '`Recommend` writes each decision to status only; `Apply` also writes the weights.'
                enum:
                - Recommend
                - Apply
                type: string
              model:
                default: LoadFollowing
                description: 'Which model predicts latency: `LoadFollowing`, or `Thesis` for the one published.'
                enum:
                - LoadFollowing
                - Thesis
                type: string
              namespaceSelector:
                description: The labels of the namespaces to cover; all of them if left out.
                nullable: true
                properties:
                  matchExpressions:
                    description: Further conditions on labels.
                    items:
                      description: A condition on one label.
                      properties:
                        key:
                          description: The label.
                          type: string
                        operator:
                          description: In, NotIn, Exists or DoesNotExist.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for In and NotIn.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                    maxItems: 1024
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must have these values.
                    type: object
                type: object
              objectives:
                description: |-
                  The latencies to keep. If left out, each entry point's p95 is held within 10% of what the
                  original split would give.
                items:
                  description: A limit on a percentile of one service's response time.
                  properties:
                    latency:
                      description: The limit, such as `600ms`.
                      maxLength: 40
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                        rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                      - message: must be above 0
                        rule: duration(self) > duration('0s')
                    name:
                      description: What status, events and metrics call this objective.
                      maxLength: 253
                      minLength: 1
                      type: string
                    operation:
                      description: Only requests whose span has this name. `*` matches any text.
                      maxLength: 1024
                      minLength: 1
                      nullable: true
                      type: string
                    path:
                      description: Only requests for this path. `*` matches any text.
                      maxLength: 1024
                      minLength: 1
                      nullable: true
                      type: string
                    penaltyWeight:
                      description: Under `Gradient`, replaces `step.gradient.penaltyWeight` for this objective.
                      format: double
                      nullable: true
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0
                        rule: self > 0.0
                    percentile:
                      description: The percentile, above 0 and below 100.
                      format: double
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0 and below 100, as in 95 or 99.9
                        rule: self > 0.0 && self < 100.0
                    service:
                      description: The service whose response time is limited.
                      maxLength: 253
                      minLength: 1
                      type: string
                    steepness:
                      description: Under `Gradient`, replaces `step.gradient.steepness` for this objective.
                      format: double
                      nullable: true
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0
                        rule: self > 0.0
                  required:
                  - latency
                  - name
                  - percentile
                  - service
                  type: object
                maxItems: 256
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              reflex:
                description: What moves the weights between windows.
                properties:
                  enabled:
                    description: 'Whether it does. If left out: yes, except under `step.strategy: Gradient`.'
                    nullable: true
                    type: boolean
                type: object
              restore:
                description: Stops deciding and puts the original weights back. The policy stays.
                type: boolean
              services:
                description: The capacity of each service's pods.
                items:
                  description: The capacity of one service's pods.
                  properties:
                    cores:
                      description: 'Cores in each pod. If left out: the pod''s CPU limit, or else an estimate from the telemetry.'
                      format: double
                      nullable: true
                      type: number
                      x-kubernetes-validations:
                      - message: must be above 0
                        rule: self > 0.0
                    name:
                      description: The service. `backend` also matches Istio's `backend.<namespace>`.
                      maxLength: 253
                      minLength: 1
                      type: string
                    work:
                      description: |-
                        The CPU time of an average request, such as `3ms`. The rest of its own time is waiting. If
                        left out, it is estimated.
                      maxLength: 40
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                        rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                      - message: must be above 0
                        rule: duration(self) > duration('0s')
                    workers:
                      description: Declares each pod a first-come pool of this many workers, as Gunicorn and PHP-FPM are.
                      format: int32
                      maximum: 1000000.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                  required:
                  - name
                  type: object
                maxItems: 1024
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              shares:
                description: Bounds on the share of a locality or route destination, for a drain or a commitment.
                items:
                  description: 'Bounds on one destination''s share. Equal bounds pin it; `max: 0` drains it.'
                  properties:
                    from:
                      description: The callers' locality, or the route's name; every row if left out.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    max:
                      description: The largest share, in percent.
                      format: int32
                      maximum: 100.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    min:
                      description: The smallest share, in percent.
                      format: int32
                      maximum: 100.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    target:
                      description: The target's name; every target if left out.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    to:
                      description: The locality, or the route's destination, whose share is bounded.
                      maxLength: 253
                      minLength: 1
                      type: string
                  required:
                  - to
                  type: object
                  x-kubernetes-validations:
                  - message: needs min, max or both
                    rule: has(self.min) || has(self.max)
                  - message: min must not be above max
                    rule: '!has(self.min) || !has(self.max) || self.min <= self.max'
                maxItems: 256
                type: array
              step:
                default:
                  strategy: TrustRegion
                  maxChange: 0.15
                  limitPer: Row
                  minWeight: 1
                  gradient:
                    scale: 0.5
                    penaltyWeight: 5.0
                    steepness: 10.0
                description: How the weights move.
                properties:
                  gradient:
                    default:
                      scale: 0.5
                      penaltyWeight: 5.0
                      steepness: 10.0
                    description: The constants of the `Gradient` strategy.
                    properties:
                      horizon:
                        description: 'With `model: Thesis`, prices the state this long after the move, not the stationary one.'
                        maxLength: 40
                        nullable: true
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                          rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                        - message: must be above 0
                          rule: duration(self) > duration('0s')
                      penaltyWeight:
                        default: 5.0
                        description: The penalty at an objective's limit, in the currency per hour.
                        format: double
                        type: number
                        x-kubernetes-validations:
                        - message: must be above 0
                          rule: self > 0.0
                      scale:
                        default: 0.5
                        description: What the gradient is multiplied by.
                        format: double
                        type: number
                        x-kubernetes-validations:
                        - message: must be above 0
                          rule: self > 0.0
                      steepness:
                        default: 10.0
                        description: How fast the penalty grows past the limit, per second.
                        format: double
                        type: number
                        x-kubernetes-validations:
                        - message: must be above 0
                          rule: self > 0.0
                    type: object
                  limitPer:
                    default: Row
                    description: |-
                      `Policy`: all rows share `maxChange`. `Row`: each row has its own, and goes further as long
                      as no pool gets much busier than its service has been seen to be.
                    enum:
                    - Policy
                    - Row
                    type: string
                  maxChange:
                    default: 0.15
                    description: 'The longest move in one window: the 2-norm of the change in shares.'
                    format: double
                    type: number
                    x-kubernetes-validations:
                    - message: must be above 0 and at most 10; 0.15 is 15 points
                      rule: self > 0.0 && self <= 10.0
                  minHeadroom:
                    description: |-
                      The least sudden surge in one zone, as a multiple of its load, that the weights must ride out
                      until the reflex lands. No more is asked than a split by capacity gives.
                    format: double
                    nullable: true
                    type: number
                    x-kubernetes-validations:
                    - message: must be from 1 to 100; 2 is twice a zone's load
                      rule: self >= 1.0 && self <= 100.0
                  minWeight:
                    default: 1
                    description: The smallest weight, in percent, so that every place stays a fallback and stays observed.
                    format: int32
                    maximum: 50.0
                    minimum: 1.0
                    type: integer
                  strategy:
                    default: TrustRegion
                    description: '`TrustRegion` takes the best move inside the step limit; `Gradient` takes one gradient step.'
                    enum:
                    - TrustRegion
                    - Gradient
                    type: string
                type: object
              suspend:
                default: false
                description: Stops deciding and leaves the weights as they are.
                type: boolean
              targets:
                description: The Services, or the objects, whose weights are steered.
                items:
                  description: One object whose weights are steered, or some Services.
                  properties:
                    kind:
                      description: |-
                        DestinationRule, VirtualService or HTTPRoute. For a Service, fluidlb finds its
                        DestinationRule, or makes one.
                      enum:
                      - DestinationRule
                      - VirtualService
                      - HTTPRoute
                      - Service
                      type: string
                    name:
                      default: ''
                      description: The object's name. In a ClusterBalancingPolicy, `namespace/name`.
                      maxLength: 253
                      type: string
                    selector:
                      description: In place of a name, the labels of the Services. `{}` is all of them.
                      nullable: true
                      properties:
                        matchExpressions:
                          description: Further conditions on labels.
                          items:
                            description: A condition on one label.
                            properties:
                              key:
                                description: The label.
                                type: string
                              operator:
                                description: In, NotIn, Exists or DoesNotExist.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: The values, for In and NotIn.
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                          maxItems: 1024
                          type: array
                        matchLabels:
                          additionalProperties:
                            type: string
                          description: Labels that must have these values.
                          type: object
                      type: object
                  required:
                  - kind
                  type: object
                  x-kubernetes-validations:
                  - message: needs a name or, for Services, a selector in its place
                    rule: 'has(self.selector) ? self.kind == ''Service'' && size(self.name) == 0 : size(self.name) > 0'
                maxItems: 256
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - kind
                - name
                x-kubernetes-list-type: map
              telemetry:
                default:
                  samplingPercent: 100.0
                description: What the telemetry cannot say about itself.
                properties:
                  samplingPercent:
                    default: 100.0
                    description: The percentage of requests that are traced. Access logs are never sampled.
                    format: double
                    type: number
                    x-kubernetes-validations:
                    - message: must be above 0 and at most 100
                      rule: self > 0.0 && self <= 100.0
                type: object
              window:
                default: 5m
                description: How much telemetry each decision rests on, and so how often the weights may move.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: must be a duration with a unit, such as 600ms, 1.25s or 1h30m
                  rule: self.matches('^([0-9.]+(h|m|s|ms|us|µs|ns))+$')
                - message: must be at least 1s
                  rule: duration(self) >= duration('1s')
            required:
            - targets
            type: object
            x-kubernetes-validations:
            - message: each shares[].target must be the name of one of the targets
              rule: '!has(self.shares) || self.shares.all(s, !has(s.target) || self.targets.exists(t, t.name == s.target || has(t.selector)))'
          status:
            description: What the operator last saw and did.
            nullable: true
            properties:
              conditions:
                description: '`Ready`, `TargetsWritable` and `ObjectivesMet`.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              costPerHour:
                description: The cost of the latest window's traffic.
                format: double
                nullable: true
                type: number
              evenSplitCostPerHour:
                description: Its cost under an even split.
                format: double
                nullable: true
                type: number
              headroom:
                description: 'The risk that the saving buys: how large a surge the weights ride out.'
                nullable: true
                properties:
                  bottleneck:
                    description: The pool that would fall behind first.
                    type: string
                  locality:
                    description: The zone with the least room.
                    type: string
                  originalSurge:
                    description: The same under the original split.
                    format: double
                    type: number
                  seconds:
                    description: How long the reflex is taken to need.
                    format: double
                    type: number
                  surge:
                    description: That surge, as a multiple of the zone's load. Below 1, the present load is already too much.
                    format: double
                    type: number
                required:
                - bottleneck
                - locality
                - originalSurge
                - seconds
                - surge
                type: object
              history:
                description: Earlier decisions, newest first. Of a run of equal holds, the last is kept.
                items:
                  description: One window's decision.
                  properties:
                    applied:
                      description: Whether new weights were written to the targets.
                      type: boolean
                    code:
                      description: Why, in a word.
                      type: string
                    decision:
                      description: '`Hold`, `Shift` or `Revert`.'
                      type: string
                    reason:
                      description: Why, in a sentence.
                      type: string
                    records:
                      description: How many spans and log lines the window held, after any thinning.
                      format: int64
                      type: integer
                    windowEnd:
                      description: When the window ended.
                      format: date-time
                      type: string
                  required:
                  - applied
                  - code
                  - decision
                  - reason
                  - records
                  - windowEnd
                  type: object
                type: array
              lastDecision:
                description: The decision on the latest window.
                nullable: true
                properties:
                  applied:
                    description: Whether new weights were written to the targets.
                    type: boolean
                  code:
                    description: Why, in a word.
                    type: string
                  decision:
                    description: '`Hold`, `Shift` or `Revert`.'
                    type: string
                  reason:
                    description: Why, in a sentence.
                    type: string
                  records:
                    description: How many spans and log lines the window held, after any thinning.
                    format: int64
                    type: integer
                  windowEnd:
                    description: When the window ended.
                    format: date-time
                    type: string
                required:
                - applied
                - code
                - decision
                - reason
                - records
                - windowEnd
                type: object
              leftAlone:
                description: The Services that are left alone, by reason.
                items:
                  description: The Services that are left alone for one reason.
                  properties:
                    count:
                      description: How many there are.
                      format: int32
                      minimum: 0.0
                      type: integer
                    message:
                      description: Why the first of them is, in a sentence.
                      type: string
                    reason:
                      description: Why, in a word.
                      type: string
                    services:
                      description: The first twenty.
                      items:
                        type: string
                      type: array
                  required:
                  - count
                  - message
                  - reason
                  - services
                  type: object
                type: array
              lowConfidence:
                description: Whether recent windows differed from their predictions, which shortens the steps.
                type: boolean
              memory:
                description: 'The controller''s memory: versioned JSON, gzipped, in base64.'
                nullable: true
                type: string
              objectives:
                description: Each objective in the latest window.
                items:
                  description: An objective, as measured and as predicted.
                  properties:
                    costPerMillisecondHour:
                      description: 'Where this objective binds: what one more millisecond of its limit would save an hour.'
                      format: double
                      nullable: true
                      type: number
                    limitSeconds:
                      description: Its limit.
                      format: double
                      type: number
                    name:
                      description: The objective's name.
                      type: string
                    observedSeconds:
                      description: The percentile measured in the window.
                      format: double
                      type: number
                    percentile:
                      description: Its percentile.
                      format: double
                      type: number
                    predictedSeconds:
                      description: The percentile predicted under `weights`.
                      format: double
                      type: number
                  required:
                  - limitSeconds
                  - name
                  - observedSeconds
                  - percentile
                  - predictedSeconds
                  type: object
                type: array
              observedGeneration:
                description: The `metadata.generation` that the conditions describe.
                format: int64
                nullable: true
                type: integer
              predictedCostPerHour:
                description: Its cost under `weights`.
                format: double
                nullable: true
                type: number
              reflex:
                description: The reflex's last move.
                nullable: true
                properties:
                  code:
                    description: Why, in a word.
                    type: string
                  reason:
                    description: Why, and what moved.
                    type: string
                  time:
                    description: When it was written.
                    format: date-time
                    type: string
                required:
                - code
                - reason
                - time
                type: object
              replicaAdvice:
                description: The cheapest pod counts, when a price has `perReplicaHour`. They are never written.
                nullable: true
                properties:
                  pools:
                    description: The advice for each service and locality.
                    items:
                      description: The pods of one service in one locality.
                      properties:
                        advised:
                          description: How many are advised.
                          format: int32
                          minimum: 0.0
                          type: integer
                        current:
                          description: How many pods there are.
                          format: int32
                          minimum: 0.0
                          type: integer
                        locality:
                          description: The locality.
                          type: string
                        service:
                          description: The service.
                          type: string
                      required:
                      - advised
                      - current
                      - locality
                      - service
                      type: object
                    type: array
                  summary:
                    description: The advice in words.
                    type: string
                required:
                - summary
                type: object
              savings:
                description: What is saved, against the split from before fluidlb.
                nullable: true
                properties:
                  countedUntil:
                    description: The end of the last window that is counted in the total.
                    format: date-time
                    nullable: true
                    type: string
                  currency:
                    default: ''
                    description: The currency of these amounts.
                    type: string
                  originalPerMonth:
                    default: 0.0
                    description: What the latest window's traffic would cost a month under the original split.
                    format: double
                    type: number
                  originalSeconds:
                    additionalProperties:
                      format: double
                      type: number
                    description: Each objective's percentile, as last measured before the first write.
                    type: object
                  perMonth:
                    default: 0.0
                    description: How much less it costs under the weights in force.
                    format: double
                    type: number
                  predictedPerMonth:
                    default: 0.0
                    description: How much less it would cost under the weights last decided.
                    format: double
                    type: number
                  summary:
                    default: ''
                    description: The column of `kubectl get`, for people.
                    type: string
                  telemetryPerMonth:
                    default: 0.0
                    description: What it would cost a month to send all of its access logs to a fluidlb in one zone.
                    format: double
                    type: number
                  total:
                    default: 0.0
                    description: What has been saved so far, before the cost of telemetry.
                    format: double
                    type: number
                type: object
              summary:
                description: The columns of `kubectl get`, for people.
                nullable: true
                properties:
                  cost:
                    description: The cost of an hour.
                    nullable: true
                    type: string
                  latency:
                    description: The observed percentile and the limit of the objective nearest its limit.
                    nullable: true
                    type: string
                  saving:
                    description: How far that is below the cost of the original split.
                    nullable: true
                    type: string
                  weights:
                    description: The first split.
                    nullable: true
                    type: string
                type: object
              targets:
                description: The targets that the operator has written, with what it needs to restore them.
                items:
                  description: A target that the operator has written, or is about to.
                  properties:
                    kind:
                      description: The target's kind.
                      enum:
                      - DestinationRule
                      - VirtualService
                      - HTTPRoute
                      type: string
                    name:
                      description: The target's name.
                      type: string
                    original:
                      description: Its weights from before the first write, as versioned JSON. Deleting the policy restores them.
                      type: string
                    overwrites:
                      description: Recent overwrites of the weights by someone else.
                      nullable: true
                      properties:
                        count:
                          description: How many.
                          format: int32
                          minimum: 0.0
                          type: integer
                        lastTime:
                          description: When the last was noticed.
                          format: date-time
                          type: string
                        manager:
                          description: The field manager behind the last.
                          type: string
                      required:
                      - count
                      - lastTime
                      - manager
                      type: object
                    uid:
                      description: The object's UID, which tells it from a later one of the same name.
                      type: string
                    written:
                      description: A digest of the weights last written, by which an overwrite is noticed.
                      nullable: true
                      type: string
                  required:
                  - kind
                  - name
                  - original
                  - uid
                  type: object
                type: array
              warnings:
                description: What weakens the fit, each with its remedy.
                items:
                  type: string
                type: array
              weights:
                description: The first 300 splits, as last decided. In `Recommend` mode these are the recommendation.
                items:
                  description: 'One split: a row of `distribute`, or the weights of one route.'
                  properties:
                    from:
                      description: The callers' locality, as in `edge/a/*`, or the route's name.
                      type: string
                    kind:
                      description: The target's kind.
                      enum:
                      - DestinationRule
                      - VirtualService
                      - HTTPRoute
                      type: string
                    target:
                      description: The target's name.
                      type: string
                    to:
                      additionalProperties:
                        format: int32
                        minimum: 0.0
                        type: integer
                      description: |-
                        Percent by locality or destination. A drained locality is left out; a drained route
                        destination stays, at 0.
                      type: object
                  required:
                  - from
                  - kind
                  - target
                  - to
                  type: object
                type: array
            type: object
        required:
        - spec
        title: ClusterBalancingPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
