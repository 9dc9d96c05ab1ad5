package main

import (
	"cmp"
	"slices"
	"strings"

	networking "istio.io/api/networking/v1alpha3"
	core "k8s.io/api/core/v1"
)

// locality is a pod's region/zone/subzone: from its own label, or else from its node's.
func (m mesh) locality(pod *core.Pod) string {
	if label := cmp.Or(pod.Labels["topology.istio.io/locality"], pod.Labels["istio-locality"]); label != "" {
		return strings.ReplaceAll(label, ".", "/")
	}
	for _, node := range m.nodes {
		if node.Name == pod.Spec.NodeName {
			return strings.TrimRight(node.Labels[core.LabelTopologyRegion]+"/"+
				node.Labels[core.LabelTopologyZone]+"/"+node.Labels["topology.istio.io/subzone"], "/")
		}
	}
	return ""
}

// segments always returns a region, a zone and a subzone.
func segments(locality string) []string {
	return strings.Split(locality+"//", "/")[:3]
}

// covers reports whether a pattern matches a locality, or everything that another pattern does.
func covers(pattern, locality string) bool {
	actual := segments(locality)
	for i, wanted := range segments(pattern) {
		if wanted != "" && wanted != "*" && wanted != actual[i] {
			return false
		}
	}
	return true
}

// localityWeights gives the weight of each locality for one caller, from its number of endpoints.
// A locality that the caller's row leaves out gets no entry, and so no traffic.
func localityWeights(
	setting *networking.LocalityLoadBalancerSetting, caller string, endpoints map[string]uint32,
) map[string]uint32 {
	rows := setting.GetDistribute()
	first := slices.IndexFunc(rows, func(row *networking.LocalityLoadBalancerSetting_Distribute) bool {
		return covers(row.From, caller)
	})
	if enabled := setting.GetEnabled(); first < 0 || enabled != nil && !enabled.Value {
		return endpoints
	}
	weights := map[string]uint32{}
	for pattern, weight := range rows[first].To {
		matched := uint32(0)
		for locality, count := range endpoints {
			if covers(pattern, locality) {
				matched += count
			}
		}
		for locality, count := range endpoints {
			if covers(pattern, locality) {
				weights[locality] = (weight*count + matched - 1) / matched
			}
		}
	}
	return weights
}
