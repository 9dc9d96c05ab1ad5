package main

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"

	istio "istio.io/client-go/pkg/apis/networking/v1"
	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/tools/cache"
	gateway "sigs.k8s.io/gateway-api/apis/v1"
)

// mesh is one namespace at one moment, each list oldest first.
type mesh struct {
	nodes            []*core.Node
	pods             []*core.Pod
	services         []*core.Service
	destinationRules []*istio.DestinationRule
	virtualServices  []*istio.VirtualService
	httpRoutes       []*gateway.HTTPRoute
}

type watcher struct {
	changed chan struct{}
	stores  map[string]cache.Store
}

// watchAll does not wait for every kind to be listed, so a missing CRD hides only its own kind.
func watchAll(ctx context.Context, client dynamic.Interface, namespace string) *watcher {
	w := &watcher{changed: make(chan struct{}, 1), stores: map[string]cache.Store{}}
	w.watch(ctx, client, core.SchemeGroupVersion.WithResource("nodes"), meta.NamespaceAll)
	for _, resource := range []schema.GroupVersionResource{
		core.SchemeGroupVersion.WithResource("pods"),
		core.SchemeGroupVersion.WithResource("services"),
		istio.SchemeGroupVersion.WithResource("destinationrules"),
		istio.SchemeGroupVersion.WithResource("virtualservices"),
		gateway.SchemeGroupVersion.WithResource("httproutes"),
	} {
		w.watch(ctx, client, resource, namespace)
	}
	return w
}

func (w *watcher) watch(
	ctx context.Context, client dynamic.Interface, resource schema.GroupVersionResource, namespace string,
) {
	objects := client.Resource(resource).Namespace(namespace)
	notify := func(any) {
		select {
		case w.changed <- struct{}{}:
		default:
		}
	}
	store, controller := cache.NewInformerWithOptions(cache.InformerOptions{
		ObjectType: &unstructured.Unstructured{},
		ListerWatcher: &cache.ListWatch{
			ListWithContextFunc: func(ctx context.Context, o meta.ListOptions) (runtime.Object, error) {
				return objects.List(ctx, o)
			},
			WatchFuncWithContext: func(ctx context.Context, o meta.ListOptions) (watch.Interface, error) {
				return objects.Watch(ctx, o)
			},
		},
		Handler: cache.ResourceEventHandlerFuncs{
			AddFunc:    notify,
			UpdateFunc: func(_, object any) { notify(object) },
			DeleteFunc: notify,
		},
	})
	w.stores[resource.Resource] = store
	go controller.RunWithContext(ctx)
}

func (w *watcher) snapshot() mesh {
	return mesh{
		nodes:            typed[*core.Node](w.stores["nodes"]),
		pods:             typed[*core.Pod](w.stores["pods"]),
		services:         typed[*core.Service](w.stores["services"]),
		destinationRules: typed[*istio.DestinationRule](w.stores["destinationrules"]),
		virtualServices:  typed[*istio.VirtualService](w.stores["virtualservices"]),
		httpRoutes:       typed[*gateway.HTTPRoute](w.stores["httproutes"]),
	}
}

// typed stops the program at an object that its official type cannot read, which fails the test.
func typed[T meta.Object](store cache.Store) []T {
	text, err := json.Marshal(store.List())
	check(err)
	var objects []T
	check(json.Unmarshal(text, &objects))
	slices.SortFunc(objects, func(a, b T) int {
		age := a.GetCreationTimestamp().Compare(b.GetCreationTimestamp().Time)
		return cmp.Or(age, cmp.Compare(a.GetName(), b.GetName()))
	})
	return objects
}
