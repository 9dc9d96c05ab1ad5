//! Istio's and the Gateway API's CRDs, and the program that stands in for istiod.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::cluster::{Cluster, NAMESPACE, documents, text};
use super::host::expect;
use super::process::{Process, part};

impl Cluster {
    /// Installs the official CRDs of these kinds.
    pub fn install_crds(&self, kinds: &[&str]) {
        let crds = part("crds");
        let read = |file| documents(&std::fs::read_to_string(crds.join(file)).unwrap());
        let all = [read("istio.yaml"), read("httproute.yaml")].concat();
        for kind in kinds {
            let crd = all.iter().find(|crd| crd["spec"]["names"]["kind"] == *kind).unwrap();
            self.create("/apis/apiextensions.k8s.io/v1/customresourcedefinitions", crd);
            let (group, plural) = (&crd["spec"]["group"], &crd["spec"]["names"]["plural"]);
            let version = text(&crd["spec"]["versions"][0]["name"]);
            let collection = format!("/apis/{}/{version}/{}", text(group), text(plural));
            self.host.wait_for(&format!("{kind} CRD"), || self.get(&collection));
        }
    }

    /// Starts the stand-in, which writes each sidecar's configuration under `xds/<pod>/`.
    pub fn start_istiod(&self) -> Process {
        let address = self.host.address();
        let identity = self.host.authority.issue(address);
        let mut command = self.host.command(part("istiod"));
        command.args([
            format!("-kubeconfig={}", self.kubeconfig),
            format!("-namespace={NAMESPACE}"),
            format!("-out={}", self.host.path("xds")),
            format!("-listen={address}:15017"),
            format!("-cert={}", self.write("istiod.crt", identity.certificate)),
            format!("-key={}", self.write("istiod.key", identity.key)),
        ]);
        let istiod = self.host.serve("istiod", &mut command);
        self.register_webhook(&format!("https://{address}:15017/"));
        istiod
    }

    fn register_webhook(&self, url: &str) {
        let authority = BASE64_STANDARD.encode(self.host.authority.certificate());
        let webhook = json!({
            "name": "validation.istio.io",
            "clientConfig": {"url": url, "caBundle": authority},
            "admissionReviewVersions": ["v1"],
            "sideEffects": "None",
            "rules": [{
                "apiGroups": ["networking.istio.io"],
                "apiVersions": ["*"],
                "operations": ["CREATE", "UPDATE"],
                "resources": ["destinationrules", "virtualservices"],
            }],
        });
        self.create(
            "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations",
            &json!({"metadata": {"name": "istio"}, "webhooks": [webhook]}),
        );
        let invalid = json!({
            "apiVersion": "networking.istio.io/v1",
            "kind": "DestinationRule",
            "metadata": {"name": "invalid"},
            "spec": {"host": "invalid", "trafficPolicy": {}},
        });
        let rules = "/apis/networking.istio.io/v1/namespaces/demo/destinationrules?dryRun=All";
        self.host.wait_for("admission webhook", || {
            let answer = self.try_create(rules, &invalid);
            expect(answer.err().unwrap_or_default(), |refusal| refusal.contains("is empty"))
        });
    }
}
