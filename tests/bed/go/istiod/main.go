// Command istiod stands in for Istio's control plane in the test bed. It reads routing objects
// through their official types, refuses the weights that Istio's admission webhook refuses, and
// hands the rest to each sidecar as Envoy's file-based discovery.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/tools/clientcmd"
)

// Istio waits this long after a change before it pushes.
const debounce = 100 * time.Millisecond

func main() {
	kubeconfig := flag.String("kubeconfig", "", "the test bed's kubeconfig")
	namespace := flag.String("namespace", "", "the namespace whose sidecars are served")
	out := flag.String("out", "", "the folder that gets a subfolder for each sidecar")
	listen := flag.String("listen", "", "the admission webhook's address")
	cert := flag.String("cert", "", "the webhook's certificate")
	key := flag.String("key", "", "the webhook's key")
	flag.Parse()

	go func() {
		log.Fatal(http.ListenAndServeTLS(*listen, *cert, *key, http.HandlerFunc(admit)))
	}()

	text, err := os.ReadFile(*kubeconfig)
	check(err)
	config, err := clientcmd.RESTConfigFromKubeConfig(text)
	check(err)
	watcher := watchAll(context.Background(), dynamic.NewForConfigOrDie(config), *namespace)
	for range watcher.changed {
		time.Sleep(debounce)
		mesh := watcher.snapshot()
		for _, pod := range mesh.pods {
			if _, injected := pod.Annotations["sidecar.istio.io/status"]; injected {
				for _, file := range mesh.discovery(pod, filepath.Join(*out, pod.Name)) {
					check(publish(file))
				}
			}
		}
	}
}

// publish replaces a file by renaming, which is the only change that Envoy watches for.
func publish(file discoveryFile) error {
	text, err := json.Marshal(object{"resources": file.resources})
	if err != nil {
		return err
	}
	if old, _ := os.ReadFile(file.path); bytes.Equal(old, text) {
		return nil
	}
	log.Printf("pushing %s: %s", file.path, text)
	if err := os.MkdirAll(filepath.Dir(file.path), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(file.path+".new", text, 0o644); err != nil {
		return err
	}
	return os.Rename(file.path+".new", file.path)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
