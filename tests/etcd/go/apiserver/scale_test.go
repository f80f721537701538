package apiserver

import (
	"fmt"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"

	"pulsetree.test/harness"
)

func TestAHundredThousandObjects(t *testing.T) {
	const stored, created, bytes = 100_000, 2000, 4000
	timed := func(name string, step func()) {
		began := time.Now()
		step()
		fmt.Printf("measured: %-44s %6.1f s\n", name, time.Since(began).Seconds())
	}
	var s *server
	var at string
	start(t, true).stop()
	timed("store 100,000 objects", func() { preload(t, stored, bytes) })
	timed("start the API server and fill its cache", func() {
		s = start(t, false)
		s.awaitCache(t, stored)
	})
	timed("list them in pages of 500", func() {
		versions, version, err := s.list(t.Context(), meta.ListOptions{Limit: 500})
		if at = version; err != nil || len(versions) != stored {
			t.Fatalf("%d objects are listed: %v", len(versions), err)
		}
	})
	timed("create 2,000 and see them in a watch", func() {
		watcher, err := s.names.Watch(t.Context(), meta.ListOptions{ResourceVersion: at})
		harness.Check(t, err)
		defer watcher.Stop()
		var creating errgroup.Group
		for first := range 16 {
			creating.Go(func() (err error) {
				for index := first; index < created && err == nil; index += 16 {
					_, err = s.things.Create(t.Context(), thing(fmt.Sprint("created-", index), bytes), meta.CreateOptions{})
				}
				return err
			})
		}
		for range created {
			if event := <-watcher.ResultChan(); event.Type != watch.Added {
				t.Fatalf("the watch gave %v", event)
			}
		}
		harness.Check(t, creating.Wait())
	})
	timed("compact", func() {
		client := harness.Connect(t, clientv3.Config{})
		latest, err := client.Get(t.Context(), "any")
		harness.Check(t, err)
		_, err = client.Compact(t.Context(), latest.Header.Revision, clientv3.WithCompactPhysical())
		harness.Check(t, err)
	})
	timed("restart the API server and fill its cache", func() {
		s.stop()
		start(t, false).awaitCache(t, stored+created)
	})
}
