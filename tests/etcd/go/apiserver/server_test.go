// Package apiserver runs a real Kubernetes API server, with a custom resource, on the cluster.
package apiserver

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"
	extensions "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/client/clientset/clientset"
	"k8s.io/apiextensions-apiserver/test/integration/fixtures"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/metadata"

	"pulsetree.test/harness"
)

var things = schema.GroupVersionResource{Group: "pulsetree.test", Version: "v1", Resource: "things"}

type server struct {
	things dynamic.ResourceInterface
	// names lists and watches without the objects' contents.
	names metadata.ResourceInterface
	stop  func()
}

// start runs an API server on the keys under the test's name. The first one defines the resource.
func start(t *testing.T, isFirst bool) *server {
	t.Setenv("KUBE_INTEGRATION_ETCD_URL", strings.Join(harness.Endpoints(), ","))
	return startWith(t, isFirst)
}

func startWith(t *testing.T, isFirst bool, flags ...string) *server {
	stop, config, _, err := fixtures.StartDefaultServer(t, append(flags, "--etcd-prefix", "/"+t.Name())...)
	harness.Check(t, err)
	stop = sync.OnceFunc(stop)
	t.Cleanup(stop)
	config.QPS = -1
	objects := dynamic.NewForConfigOrDie(config)
	if isFirst {
		_, err = fixtures.CreateNewV1CustomResourceDefinition(definition(), clientset.NewForConfigOrDie(config), objects)
		harness.Check(t, err)
	}
	return &server{objects.Resource(things), metadata.NewForConfigOrDie(config).Resource(things), stop}
}

func definition() *extensions.CustomResourceDefinition {
	return &extensions.CustomResourceDefinition{
		ObjectMeta: meta.ObjectMeta{Name: things.GroupResource().String()},
		Spec: extensions.CustomResourceDefinitionSpec{
			Group: things.Group,
			Scope: extensions.ClusterScoped,
			Names: extensions.CustomResourceDefinitionNames{Plural: things.Resource, Kind: "Thing"},
			Versions: []extensions.CustomResourceDefinitionVersion{
				{Name: things.Version, Served: true, Storage: true, Schema: fixtures.AllowAllSchema()},
			},
		},
	}
}

func thing(name string, bytes int) *unstructured.Unstructured {
	return &unstructured.Unstructured{Object: map[string]any{
		"apiVersion": things.GroupVersion().String(),
		"kind":       "Thing",
		"metadata":   map[string]any{"name": name},
		"data":       strings.Repeat("x", bytes),
	}}
}

// preload writes objects straight into the store, which is many times quicker than creating them.
func preload(t *testing.T, count, bytes int) {
	client := harness.Connect(t, clientv3.Config{})
	var writers errgroup.Group
	writers.SetLimit(max(2, min(64, (4<<20)/bytes)))
	for index := range count {
		writers.Go(func() error {
			name := fmt.Sprintf("stored-%07d", index)
			value, err := thing(name, bytes).MarshalJSON()
			if err == nil {
				key := strings.Join([]string{"", t.Name(), things.Group, things.Resource, name}, "/")
				_, err = client.Put(t.Context(), key, string(value))
			}
			return err
		})
	}
	harness.Check(t, writers.Wait())
}

// list returns each object's resource version by its name, and the list's own.
func (s *server) list(ctx context.Context, options meta.ListOptions) (map[string]string, string, error) {
	versions := map[string]string{}
	for {
		page, err := s.names.List(ctx, options)
		if err != nil {
			return nil, "", err
		}
		for _, item := range page.Items {
			versions[item.Name] = item.ResourceVersion
		}
		if options.Continue = page.Continue; options.Continue == "" {
			return versions, page.ResourceVersion, nil
		}
	}
}

// awaitCache returns once the server's watch cache has been filled, with so many objects.
func (s *server) awaitCache(t *testing.T, count int) {
	harness.Eventually(t, 10*time.Minute, func(ctx context.Context) error {
		// The server refuses both a watch and a list without a limit until then.
		versions, at, err := s.list(ctx, meta.ListOptions{ResourceVersion: "0"})
		if err != nil || len(versions) != count {
			return fmt.Errorf("%d of %d objects are listed: %v", len(versions), count, err)
		}
		watcher, err := s.names.Watch(ctx, meta.ListOptions{ResourceVersion: at})
		if err == nil {
			watcher.Stop()
		}
		return err
	})
}
