package apiserver

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	meta "k8s.io/apimachinery/pkg/apis/meta/v1"

	"pulsetree.test/harness"
)

// startAs runs an API server with the files that `pulsetree credential kubernetes` has written for a user.
func startAs(t *testing.T, user string) *server {
	file := func(name string) string { return filepath.Join(os.Getenv("CREDENTIALS"), user, name) }
	t.Setenv("KUBE_INTEGRATION_ETCD_URL", strings.ReplaceAll(strings.Join(harness.Endpoints(), ","), "http:", "https:"))
	return startWith(t, true, "--etcd-cafile", file("ca.pem"), "--etcd-certfile", file("client.pem"), "--etcd-keyfile", file("client.key"))
}

// Both use the same keys, so in one keyspace the second could not even define its resource.
func TestTwoServersInTwoSpaces(t *testing.T) {
	users := []string{"north", "south"}
	servers, informed := map[string]*server{}, map[string]func() map[string]string{}
	for _, user := range users {
		servers[user] = startAs(t, user)
		informed[user], _ = inform(t, servers[user])
	}
	for _, user := range users {
		for _, name := range []string{"common", "only-" + user} {
			_, err := servers[user].things.Create(t.Context(), thing(name, len(user)), meta.CreateOptions{})
			harness.Check(t, err)
		}
	}
	harness.Check(t, servers["north"].things.Delete(t.Context(), "common", meta.DeleteOptions{}))
	harness.Disturb(t, "restart all")
	for user, expected := range map[string][]string{"north": {"only-north"}, "south": {"common", "only-south"}} {
		harness.Eventually(t, time.Minute, func(ctx context.Context) error {
			listed, _, err := servers[user].list(ctx, meta.ListOptions{})
			if err != nil || !slices.Equal(slices.Sorted(maps.Keys(listed)), expected) || !maps.Equal(informed[user](), listed) {
				return fmt.Errorf("%s lists %v and has watched %v: %v", user, listed, informed[user](), err)
			}
			return nil
		})
	}
}
