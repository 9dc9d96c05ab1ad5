package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	networking "istio.io/api/networking/v1alpha3"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	gateway "sigs.k8s.io/gateway-api/apis/v1"
)

type destination struct {
	host, subset string
	weight       int32
}

// routes is what one caller does with its requests to a service. Routes are chosen by the caller's
// labels only: the bed's application has one path, so matches on the request are not evaluated.
func (m mesh) routes(caller *core.Pod, service *core.Service) []object {
	for _, virtual := range m.virtualServices {
		if slices.ContainsFunc(virtual.Spec.Hosts, func(host string) bool { return names(host, service) }) {
			return m.virtualServiceRoutes(caller, service, virtual.Name, virtual.Spec.Http)
		}
	}
	for _, route := range m.httpRoutes {
		if slices.ContainsFunc(route.Spec.ParentRefs, func(parent gateway.ParentReference) bool {
			return parent.Kind != nil && *parent.Kind == "Service" && string(parent.Name) == service.Name
		}) {
			return m.httpRouteRoutes(service, route)
		}
	}
	return []object{m.route("default", "", service, []destination{{service.Name, "", 1}}, nil)}
}

func (m mesh) virtualServiceRoutes(
	caller *core.Pod, service *core.Service, owner string, http []*networking.HTTPRoute,
) []object {
	place := segments(m.locality(caller))
	source := labels.Merge(caller.Labels,
		labels.Set{core.LabelTopologyRegion: place[0], core.LabelTopologyZone: place[1]})
	var routes []object
	for _, rule := range http {
		if len(rule.Match) > 0 && !slices.ContainsFunc(rule.Match, func(match *networking.HTTPMatchRequest) bool {
			return selects(match.SourceLabels, source)
		}) {
			continue
		}
		var split []destination
		for _, to := range rule.Route {
			split = append(split, destination{to.Destination.GetHost(), to.Destination.GetSubset(), to.Weight})
		}
		if len(split) == 1 {
			split[0].weight = 1
		}
		routes = append(routes, m.route(rule.Name, owner, service, split, rule))
	}
	return routes
}

func (m mesh) httpRouteRoutes(service *core.Service, route *gateway.HTTPRoute) []object {
	var routes []object
	for i, rule := range route.Spec.Rules {
		var split []destination
		for _, backend := range rule.BackendRefs {
			// The CRD gives an omitted weight its default of 1.
			split = append(split, destination{string(backend.Name), "", *backend.Weight})
		}
		name := fmt.Sprintf("%s.%s.%d", route.Namespace, route.Name, i)
		routes = append(routes, m.route(name, route.Name, service, split, nil))
	}
	return routes
}

// route names its spans as Istio does: after the service called, or the owner of a weighted route.
// Only a VirtualService has a rule, which may set a timeout and retries.
func (m mesh) route(
	name, owner string, service *core.Service, split []destination, rule *networking.HTTPRoute,
) object {
	route := object{"name": name, "match": object{"prefix": "/"}}
	var clusters []object
	for _, to := range split {
		for _, callee := range m.services {
			if to.weight > 0 && names(to.host, callee) {
				clusters = append(clusters, object{"name": clusterName(callee, to.subset), "weight": to.weight})
				route["decorator"] = object{"operation": authority(callee) + "/*"}
			}
		}
	}
	action := object{
		"timeout":      seconds(rule.GetTimeout().AsDuration()),
		"retry_policy": retryPolicy(rule.GetRetries()),
	}
	switch len(clusters) {
	case 0:
		route["direct_response"] = object{"status": 500}
	case 1:
		route["route"], action["cluster"] = action, clusters[0]["name"]
	default:
		route["route"], action["weighted_clusters"] = action, object{"clusters": clusters}
		route["decorator"] = object{"operation": fmt.Sprintf("%s:%d/*", owner, service.Spec.Ports[0].Port)}
	}
	return route
}

// retryPolicy prefers another pod for each attempt. By default Istio retries twice, and only what
// no application has seen.
func retryPolicy(retries *networking.HTTPRetry) object {
	if retries == nil {
		retries = &networking.HTTPRetry{Attempts: 2}
	}
	const predicate = "envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate"
	return object{
		"num_retries":     retries.Attempts,
		"retry_on":        cmp.Or(retries.RetryOn, "connect-failure,refused-stream,unavailable,cancelled"),
		"per_try_timeout": seconds(retries.PerTryTimeout.AsDuration()),
		"retry_host_predicate": []object{{
			"name":         "envoy.retry_host_predicates.previous_hosts",
			"typed_config": object{"@type": "type.googleapis.com/" + predicate},
		}},
		"host_selection_retry_max_attempts": 5,
	}
}

// seconds is a duration as Envoy reads it. Zero is no limit.
func seconds(duration time.Duration) string {
	return fmt.Sprintf("%.3fs", duration.Seconds())
}
