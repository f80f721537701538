//go:build suite

// .ci/etcd puts this file into its copy of Kubernetes' storage tests. It takes the place of the
// function with which they start an etcd of their own.

package testserver

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/kubernetes"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	recorders "k8s.io/apiserver/pkg/storage/testing"
)

// RunEtcd empties the cluster that the environment names, and returns a client of it.
func RunEtcd(t testing.TB, _ *embed.Config) *kubernetes.Client {
	// These tests name small revisions, so they need a cluster without a history.
	isNew := strings.Contains(t.Name(), "WatchSemantics") || strings.Contains(t.Name(), "TooLargeResourceVersion")
	if isNew {
		fmt.Println("fault: wipe all")
		if _, err := os.Stdin.Read(make([]byte, 1)); err != nil {
			t.Fatal(err)
		}
	}
	endpoints := strings.Split(os.Getenv("ENDPOINTS"), ",")
	client, err := kubernetes.New(clientv3.Config{Endpoints: endpoints, Logger: zap.NewNop()})
	if err == nil && !isNew {
		_, err = client.KV.Delete(context.Background(), "\x00", clientv3.WithFromKey())
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	// The tests count their reads through these.
	lists := recorders.NewKubernetesRecorder(client.Kubernetes)
	client.KV, client.Kubernetes = recorders.NewKVRecorder(client.KV, lists), lists
	return client
}
