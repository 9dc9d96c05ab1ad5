package main

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	networking "istio.io/api/networking/v1alpha3"
	"sigs.k8s.io/yaml"
)

func TestAdmissionRefusesWhatIstioRefuses(t *testing.T) {
	rows := func(rows string) string {
		return fmt.Sprintf("{loadBalancer: {localityLbSetting: {distribute: [%s]}}}", rows)
	}
	for policy, refusal := range map[string]string{
		rows("{from: eu/a/*, to: {eu/a/*: 99, eu/b/*: 1}}"):                    "",
		rows("{from: eu/a/*, to: {eu/*: 100}}, {from: eu/*, to: {eu/*: 100}}"): "",
		rows("{from: eu/*, to: {eu/*: 100}}, {from: eu/a/*, to: {eu/*: 100}}"): "overlaps",
		rows("{from: eu/*, to: {eu/*: 50, eu/a/*: 50}}"):                       "overlaps",
		rows("{from: eu/*, to: {eu/a/*: 100, eu/b/*: 0}}"):                     "not from 1 to 100",
		rows("{from: eu/*, to: {eu/a/*: 50, eu/b/*: 49}}"):                     "sum to 99",
		rows("{from: eu/*, to: {}}"):                                           "sum to 0",
		rows("{from: /a, to: {eu/*: 100}}"):                                    "empty segment",
		rows("{from: eu/*, to: {eu/*/*: 100}}"):                                "wildcard",

		"{}": "empty",
		"{loadBalancer: {localityLbSetting: {}, zoneAwareLbSetting: {}}}":         "both set",
		"{loadBalancer: {localityLbSetting: {distribute: [{}], failover: [{}]}}}": "both set",
	} {
		expectAdmission(t, "DestinationRule", "spec: {trafficPolicy: "+policy+"}", refusal)
	}
	for route, refusal := range map[string]string{
		"{weight: 3}, {weight: 0}":  "",
		"{weight: 0}":               "",
		"{weight: 0}, {weight: 0}":  "zero",
		"{weight: 2}, {weight: -1}": "negative",
	} {
		expectAdmission(t, "VirtualService", "spec: {http: [{route: ["+route+"]}]}", refusal)
	}
}

func expectAdmission(t *testing.T, kind, manifest, refusal string) {
	t.Helper()
	text, err := yaml.YAMLToJSON([]byte(manifest))
	if err != nil {
		t.Fatal(err)
	}
	err = validate(kind, text)
	if (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
		t.Errorf("%s: got %v, want %q", manifest, err, refusal)
	}
}

func TestTheCallersRowSetsTheLocalityWeights(t *testing.T) {
	type weights = map[string]uint32
	endpoints := weights{"eu/a": 1, "eu/b": 1, "eu/c": 1, "us/a": 50, "us/b": 2}
	setting := &networking.LocalityLoadBalancerSetting{
		Distribute: []*networking.LocalityLoadBalancerSetting_Distribute{
			{From: "eu/a", To: weights{"eu/*": 10, "us/a/*": 90}},
		},
	}
	for caller, want := range map[string]weights{
		"eu/a/rack1": {"eu/a": 4, "eu/b": 4, "eu/c": 4, "us/a": 90},
		"eu/b":       endpoints,
	} {
		if got := localityWeights(setting, caller, endpoints); !maps.Equal(got, want) {
			t.Errorf("from %s: got %v, want %v", caller, got, want)
		}
	}
}
