//go:build ignore

// This takes the place of unit_test.go in a copy of etcd's own tests, so that they run etcdctl against our peers.
package common

import (
	"context"
	"os"
	"testing"

	"go.etcd.io/etcd/tests/v3/framework/config"
	"go.etcd.io/etcd/tests/v3/framework/e2e"
	"go.etcd.io/etcd/tests/v3/framework/interfaces"

	"pulsetree.test/harness"
)

var (
	WithAuth      = e2e.WithAuth
	WithAuthToken = e2e.WithAuthToken
	WithEndpoints = e2e.WithEndpoints
)

func unchanged() config.ClusterOption { return func(*config.ClusterConfig) {} }

var WithHTTP2Debug, WithTCPClient, WithUnixClient = unchanged, unchanged, unchanged

func init() {
	testRunner = peers{}
	clusterTestCases = func() []testCase { return []testCase{{name: "ThreePeers"}} }
}

// peers is the runner, the cluster and each of its members. The options for etcd's servers are ignored.
type peers struct{ t testing.TB }

type member struct{ peers }

func (peers) TestMain(m *testing.M) {
	e2e.BinPath.Etcdctl = os.Getenv("ETCDCTL")
	os.Exit(m.Run())
}

func (peers) BeforeTest(testing.TB) {}

func (peers) NewCluster(_ context.Context, t testing.TB, _ ...config.ClusterOption) interfaces.Cluster {
	harness.Disturb(t, "wipe all")
	return peers{t}
}

func (p peers) Client(options ...config.ClientOption) (interfaces.Client, error) {
	return e2e.NewEtcdctl(e2e.ClientConfig{}, p.Endpoints(), options...)
}

func (p peers) Members() []interfaces.Member { return []interfaces.Member{member{p}} }
func (peers) WaitLeader(testing.TB) int      { return 0 }
func (peers) Close() error                   { return nil }
func (peers) Endpoints() []string            { return harness.Endpoints() }

func (m member) Client() interfaces.Client {
	client, err := m.peers.Client()
	harness.Check(m.t, err)
	return client
}

func (member) Stop() {}

func (m member) Start(context.Context) error {
	harness.Disturb(m.t, "restart all")
	return nil
}
