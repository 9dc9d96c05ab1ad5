apiVersion: v2
name: fluidlb
description: Keeps Istio's traffic weights at the cheapest split that meets your latency objectives
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.29.0-0"
keywords: [istio, load-balancing, cost, operator]
