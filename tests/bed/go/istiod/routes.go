package main

import (
	"fmt"
	"slices"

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
	return []object{m.route("default", "", service, []destination{{service.Name, "", 1}})}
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
		routes = append(routes, m.route(rule.Name, owner, service, split))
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
		routes = append(routes, m.route(name, route.Name, service, split))
	}
	return routes
}

// route names its spans as Istio does: after the service called, or the owner of a weighted route.
func (m mesh) route(name, owner string, service *core.Service, split []destination) object {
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
	switch len(clusters) {
	case 0:
		route["direct_response"] = object{"status": 500}
	case 1:
		route["route"] = object{"cluster": clusters[0]["name"], "timeout": "0s"}
	default:
		route["route"] = object{"weighted_clusters": object{"clusters": clusters}, "timeout": "0s"}
		route["decorator"] = object{"operation": fmt.Sprintf("%s:%d/*", owner, service.Spec.Ports[0].Port)}
	}
	return route
}
