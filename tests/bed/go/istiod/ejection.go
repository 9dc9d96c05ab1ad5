package main

import (
	"fmt"

	networking "istio.io/api/networking/v1alpha3"
)

// ejection is Envoy's outlier detection for a rule's, or nil. What the rule leaves out keeps
// Envoy's default, but for ejection by success rate, which Istio switches off.
func ejection(rule *networking.OutlierDetection) object {
	if rule == nil {
		return nil
	}
	settings := object{"enforcing_success_rate": 0}
	enforce := func(name string, count uint32) {
		settings[name], settings["enforcing_"+name] = count, 100*min(count, 1)
	}
	if count := rule.Consecutive_5XxErrors; count != nil {
		enforce("consecutive_5xx", count.Value)
	}
	if count := rule.ConsecutiveGatewayErrors; count != nil {
		enforce("consecutive_gateway_failure", count.Value)
	}
	if time := rule.Interval; time != nil {
		settings["interval"] = fmt.Sprintf("%ds", time.Seconds)
	}
	if time := rule.BaseEjectionTime; time != nil {
		settings["base_ejection_time"] = fmt.Sprintf("%ds", time.Seconds)
	}
	if rule.MaxEjectionPercent > 0 {
		settings["max_ejection_percent"] = rule.MaxEjectionPercent
	}
	return settings
}
