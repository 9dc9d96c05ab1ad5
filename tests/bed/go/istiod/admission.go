package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	networking "istio.io/api/networking/v1alpha3"
	istio "istio.io/client-go/pkg/apis/networking/v1"
	admission "k8s.io/api/admission/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// admit answers the API server's admission reviews. Istio's CRD schemas accept any weights.
func admit(w http.ResponseWriter, r *http.Request) {
	var review admission.AdmissionReview
	if err := json.NewDecoder(r.Body).Decode(&review); err != nil || review.Request == nil {
		http.Error(w, "not an admission review", http.StatusBadRequest)
		return
	}
	review.Response = &admission.AdmissionResponse{UID: review.Request.UID, Allowed: true}
	if err := validate(review.Request.Kind.Kind, review.Request.Object.Raw); err != nil {
		review.Response.Allowed = false
		review.Response.Result = &meta.Status{Message: "configuration is invalid: " + err.Error()}
	}
	review.Request = nil
	_ = json.NewEncoder(w).Encode(review) // Fails only if the API server has gone.
}

func validate(kind string, text []byte) error {
	switch kind {
	case "DestinationRule":
		var rule istio.DestinationRule
		if err := json.Unmarshal(text, &rule); err != nil {
			return err
		}
		problems := []error{validatePolicy(rule.Spec.TrafficPolicy)}
		for _, subset := range rule.Spec.Subsets {
			problems = append(problems, validatePolicy(subset.TrafficPolicy))
		}
		return errors.Join(problems...)
	case "VirtualService":
		var service istio.VirtualService
		if err := json.Unmarshal(text, &service); err != nil {
			return err
		}
		var problems []error
		for _, route := range service.Spec.Http {
			problems = append(problems, validateRoute(route.Route))
		}
		return errors.Join(problems...)
	}
	return nil
}

func validateRoute(destinations []*networking.HTTPRouteDestination) error {
	total := 0
	for _, destination := range destinations {
		if destination.Weight < 0 {
			return fmt.Errorf("weight %d is negative", destination.Weight)
		}
		total += int(destination.Weight)
	}
	if total == 0 && len(destinations) > 1 {
		return errors.New("every weight of a route is zero")
	}
	return nil
}

func validatePolicy(policy *networking.TrafficPolicy) error {
	if policy == nil {
		return nil
	}
	if text, _ := json.Marshal(policy); string(text) == "{}" {
		return errors.New("trafficPolicy is empty")
	}
	problems := []error{validateBalancer(policy.LoadBalancer)}
	for _, port := range policy.PortLevelSettings {
		problems = append(problems, validateBalancer(port.LoadBalancer))
	}
	return errors.Join(problems...)
}

func validateBalancer(balancer *networking.LoadBalancerSettings) error {
	setting := balancer.GetLocalityLbSetting()
	if setting != nil && balancer.GetZoneAwareLbSetting() != nil {
		return errors.New("localityLbSetting and zoneAwareLbSetting are both set")
	}
	if len(setting.GetDistribute()) > 0 && len(setting.GetFailover()) > 0 {
		return errors.New("distribute and failover are both set")
	}
	var callers []string
	for _, row := range setting.GetDistribute() {
		if err := errors.Join(validateLocality(row.From), validateRow(row.To)); err != nil {
			return err
		}
		if slices.ContainsFunc(callers, func(earlier string) bool { return covers(earlier, row.From) }) {
			return fmt.Errorf("from %q overlaps an earlier row", row.From)
		}
		callers = append(callers, row.From)
	}
	return nil
}

// validateRow always refuses overlapping keys, which Istio does or not by the order of a map.
func validateRow(to map[string]uint32) error {
	total := uint32(0)
	for key, weight := range to {
		if err := validateLocality(key); err != nil {
			return err
		}
		if weight < 1 || weight > 100 {
			return fmt.Errorf("weight %d is not from 1 to 100", weight)
		}
		for other := range to {
			if other != key && covers(other, key) {
				return fmt.Errorf("to %q overlaps %q", key, other)
			}
		}
		total += weight
	}
	if total != 100 {
		return fmt.Errorf("weights sum to %d, not 100", total)
	}
	return nil
}

func validateLocality(locality string) error {
	if slices.Contains(strings.Split(locality, "/"), "") {
		return fmt.Errorf("locality %q has an empty segment", locality)
	}
	if star := strings.Index(locality, "*"); star >= 0 && star != len(locality)-1 {
		return fmt.Errorf("locality %q has a wildcard before its end", locality)
	}
	return nil
}
