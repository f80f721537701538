package apiserver

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/tools/cache"

	"pulsetree.test/harness"
)

// inform follows the objects as a controller does, and returns a function that tells what it has.
func inform(t *testing.T, s *server) (func() map[string]string, context.CancelFunc) {
	informer := cache.NewSharedInformer(&cache.ListWatch{
		ListWithContextFunc: func(ctx context.Context, options meta.ListOptions) (runtime.Object, error) {
			return s.names.List(ctx, options)
		},
		WatchFuncWithContext: func(ctx context.Context, options meta.ListOptions) (watch.Interface, error) {
			return s.names.Watch(ctx, options)
		},
	}, &meta.PartialObjectMetadata{}, 0)
	ctx, cancel := context.WithCancel(t.Context())
	go informer.RunWithContext(ctx)
	return func() map[string]string {
		versions := map[string]string{}
		for _, item := range informer.GetStore().List() {
			object := item.(*meta.PartialObjectMetadata)
			versions[object.Name] = object.ResourceVersion
		}
		return versions
	}, cancel
}

func TestNoObjectOrEventIsLostThroughFaults(t *testing.T) {
	s := start(t, true)
	informed, stopInforming := inform(t, s)
	// What became of each object whose last request was answered: its version, or "" if it is deleted.
	var fates sync.Map
	var made, done atomic.Int64
	var isOver atomic.Bool
	var workers sync.WaitGroup
	defer isOver.Store(true)
	live := func(ctx context.Context, index int64) error {
		name := fmt.Sprint("thing-", index)
		object, err := s.things.Create(ctx, thing(name, 4000), meta.CreateOptions{})
		if err != nil {
			return err
		}
		object.SetLabels(map[string]string{"changed": "yes"})
		if object, err = s.things.Update(ctx, object, meta.UpdateOptions{}); err != nil {
			return err
		}
		fate := object.GetResourceVersion()
		if index%3 == 0 {
			fate, err = "", s.things.Delete(ctx, name, meta.DeleteOptions{})
		}
		if err == nil {
			fates.Store(name, fate)
			done.Add(1)
		}
		return err
	}
	for range 4 {
		workers.Go(func() {
			for !isOver.Load() {
				// A failed request is expected here, and leaves the object's fate unknown.
				_ = live(t.Context(), made.Add(1))
			}
		})
	}
	for _, fault := range []string{"kill the root", "restart all", ""} {
		wanted := done.Load() + 50
		harness.Eventually(t, 2*time.Minute, func(context.Context) error {
			if lacking := wanted - done.Load(); lacking > 0 {
				return fmt.Errorf("%d objects are lacking", lacking)
			}
			return nil
		})
		if fault != "" {
			harness.Disturb(t, fault)
		}
	}
	isOver.Store(true)
	workers.Wait()

	var listed map[string]string
	harness.Eventually(t, time.Minute, func(ctx context.Context) (err error) {
		if listed, _, err = s.list(ctx, meta.ListOptions{Limit: 37}); err == nil && !maps.Equal(listed, informed()) {
			err = fmt.Errorf("the list has %d objects, and the informer %d", len(listed), len(informed()))
		}
		return err
	})
	for name, fate := range fates.Range {
		if listed[name.(string)] != fate {
			t.Errorf("%s is at version %q, and not %q", name, listed[name.(string)], fate)
		}
	}
	stopInforming()
	s.stop()
	start(t, false).awaitCache(t, len(listed))
}

func TestARestartedServerFillsItsCacheWithLargeObjects(t *testing.T) {
	start(t, true).stop()
	preload(t, 80, 1_000_000)
	start(t, false).awaitCache(t, 80)
}
