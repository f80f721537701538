// Package harness connects a Go test to the cluster that the Rust test around it has started.
package harness

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

var answers = bufio.NewReader(os.Stdin)

// Endpoints returns the client URLs of the peers.
func Endpoints() []string {
	return strings.Split(os.Getenv("ENDPOINTS"), ",")
}

// Connect returns a client that is closed when the test ends. Without endpoints, it uses all.
func Connect(t testing.TB, config clientv3.Config) *clientv3.Client {
	t.Helper()
	if config.Endpoints == nil {
		config.Endpoints = Endpoints()
	}
	config.Logger = zap.NewNop()
	client, err := clientv3.New(config)
	Check(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// Check ends the test if there is an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Disturb has the Rust test cause a fault, and returns once the cluster has recovered from it.
func Disturb(t testing.TB, fault string) {
	t.Helper()
	fmt.Println("fault:", fault)
	_, err := answers.ReadString('\n')
	Check(t, err)
}

// Eventually repeats an attempt until it succeeds, and ends the test if that takes too long.
func Eventually(t testing.TB, limit time.Duration, attempt func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	for err := attempt(ctx); err != nil; err = attempt(ctx) {
		select {
		case <-ctx.Done():
			t.Fatal(err)
		case <-time.After(100 * time.Millisecond):
		}
	}
}
