package main

import (
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"

	networking "istio.io/api/networking/v1alpha3"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
)

type object = map[string]any

type discoveryFile struct {
	path      string
	resources []object
}

// discovery is one sidecar's outbound configuration, ordered so that no file names a later one.
// Every service has one port.
func (m mesh) discovery(caller *core.Pod, dir string) []discoveryFile {
	var files []discoveryFile
	var clusters, hosts []object
	for _, service := range m.services {
		rule := m.destinationRule(service)
		for _, subset := range slices.Concat([]*networking.Subset{{}}, rule.GetSubsets()) {
			name := clusterName(service, subset.Name)
			balancer := effectiveBalancer(rule.GetTrafficPolicy(), nil, service)
			balancer = effectiveBalancer(subset.TrafficPolicy, balancer, service)
			file := discoveryFile{filepath.Join(dir, name+".json"), []object{{
				"@type":        "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment",
				"cluster_name": name,
				"endpoints":    m.endpoints(caller, service, subset.Labels, balancer),
			}}}
			files = append(files, file)
			clusters = append(clusters, cluster(name, file.path, caller, rule))
		}
		hosts = append(hosts, object{
			"name":    authority(service),
			"domains": []string{authority(service)},
			"routes":  m.routes(caller, service),
		})
	}
	return append(files,
		discoveryFile{filepath.Join(dir, "clusters.json"), clusters},
		discoveryFile{filepath.Join(dir, "routes.json"), []object{{
			"@type":         "type.googleapis.com/envoy.config.route.v3.RouteConfiguration",
			"name":          "outbound",
			"virtual_hosts": hosts,
		}}})
}

func cluster(name, endpointsPath string, caller *core.Pod, rule *networking.DestinationRule) object {
	return object{
		"@type":         "type.googleapis.com/envoy.config.cluster.v3.Cluster",
		"name":          name,
		"alt_stat_name": name + ";",
		"type":          "EDS",
		"eds_cluster_config": object{
			"eds_config": object{"path_config_source": object{"path": endpointsPath}},
		},
		"connect_timeout": "10s",
		"lb_policy":       "LEAST_REQUEST",
		"common_lb_config": object{
			"locality_weighted_lb_config": object{},
			// In panic, Envoy would send calls to pods that are not ready.
			"healthy_panic_threshold": object{"value": 0},
		},
		"circuit_breakers": object{"thresholds": []object{{
			"max_connections":      math.MaxUint32,
			"max_pending_requests": math.MaxUint32,
			"max_requests":         math.MaxUint32,
			"max_retries":          math.MaxUint32,
		}}},
		"outlier_detection": ejection(rule.GetTrafficPolicy().GetOutlierDetection()),
		// Left alone, every connection on loopback would come from 127.0.0.1.
		"upstream_bind_config": object{
			"source_address": object{"address": caller.Status.PodIP, "port_value": 0},
		},
	}
}

// destinationRule is the oldest rule for a service, or nil.
func (m mesh) destinationRule(service *core.Service) *networking.DestinationRule {
	for _, rule := range m.destinationRules {
		if names(rule.Spec.Host, service) {
			return &rule.Spec
		}
	}
	return nil
}

// effectiveBalancer lays one traffic policy over the balancer inherited from a wider one.
func effectiveBalancer(
	policy *networking.TrafficPolicy, inherited *networking.LoadBalancerSettings, service *core.Service,
) *networking.LoadBalancerSettings {
	for _, port := range policy.GetPortLevelSettings() {
		if port.GetPort().GetNumber() == uint32(service.Spec.Ports[0].Port) {
			return port.LoadBalancer
		}
	}
	if own := policy.GetLoadBalancer(); own != nil {
		return own
	}
	return inherited
}

func (m mesh) endpoints(
	caller *core.Pod, service *core.Service, subset map[string]string, balancer *networking.LoadBalancerSettings,
) []object {
	members, counts := map[string][]object{}, map[string]uint32{}
	for _, pod := range m.pods {
		if isEndpoint(pod) && selects(service.Spec.Selector, pod.Labels) && selects(subset, pod.Labels) {
			address := object{"address": pod.Status.PodIP, "port_value": service.Spec.Ports[0].TargetPort.IntVal}
			locality := m.locality(pod)
			members[locality] = append(members[locality], object{
				"endpoint":      object{"address": object{"socket_address": address}},
				"health_status": health(pod),
			})
			counts[locality]++
		}
	}
	weights := localityWeights(balancer.GetLocalityLbSetting(), m.locality(caller), counts)
	var groups []object
	for _, locality := range slices.Sorted(maps.Keys(weights)) {
		place := segments(locality)
		groups = append(groups, object{
			"locality":              object{"region": place[0], "zone": place[1], "sub_zone": place[2]},
			"load_balancing_weight": weights[locality],
			"lb_endpoints":          members[locality],
		})
	}
	return groups
}

// isEndpoint reports whether proxies are told of a pod. One that is terminating never counts.
func isEndpoint(pod *core.Pod) bool {
	return pod.Status.PodIP != "" && pod.DeletionTimestamp == nil
}

// health is how Istio 1.31 sends a pod. Envoy lowers a locality's weight for its unhealthy ones.
func health(pod *core.Pod) string {
	if slices.ContainsFunc(pod.Status.Conditions, func(c core.PodCondition) bool {
		return c.Type == core.PodReady && c.Status == core.ConditionTrue
	}) {
		return "HEALTHY"
	}
	return "UNHEALTHY"
}

func selects(selector, actual map[string]string) bool {
	return labels.SelectorFromSet(selector).Matches(labels.Set(actual))
}

func fullName(service *core.Service) string {
	return service.Name + "." + service.Namespace + ".svc.cluster.local"
}

// names reports whether a host is a service's full name, or its short one. Istio expands no other.
func names(host string, service *core.Service) bool {
	return host == fullName(service) || host == service.Name
}

func authority(service *core.Service) string {
	return fmt.Sprintf("%s:%d", fullName(service), service.Spec.Ports[0].Port)
}

func clusterName(service *core.Service, subset string) string {
	return fmt.Sprintf("outbound|%d|%s|%s", service.Spec.Ports[0].Port, subset, fullName(service))
}
