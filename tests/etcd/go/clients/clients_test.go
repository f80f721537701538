// Package clients runs etcd's Go client, unchanged.
package clients

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding/gzip"
	health "google.golang.org/grpc/health/grpc_health_v1"

	"pulsetree.test/harness"
)

func TestOneClientKeepsTenThousandLeasesAlive(t *testing.T) {
	const leases, seconds, renewals = 10_000, 10, 4
	client := harness.Connect(t, clientv3.Config{})
	var granting, renewing errgroup.Group
	granting.SetLimit(256)
	for range leases {
		granting.Go(func() error {
			lease, err := client.Grant(t.Context(), seconds)
			if err != nil {
				return err
			}
			answers, err := client.KeepAlive(t.Context(), lease.ID)
			renewing.Go(func() error {
				for range renewals {
					if <-answers == nil {
						return fmt.Errorf("lease %x ran out", lease.ID)
					}
				}
				return nil
			})
			return err
		})
	}
	harness.Check(t, granting.Wait())
	harness.Check(t, renewing.Wait())
	live, err := client.Leases(t.Context())
	harness.Check(t, err)
	if len(live.Leases) < leases {
		t.Fatalf("only %d leases are left", len(live.Leases))
	}
}

func TestLargeRangesComeWholeAndAsStreams(t *testing.T) {
	const keys = 80
	client := harness.Connect(t, clientv3.Config{})
	value := func(index int) []byte { return bytes.Repeat([]byte{byte(index)}, 1<<20) }
	for index := range keys {
		harness.Eventually(t, time.Minute, func(ctx context.Context) error {
			_, err := client.Put(ctx, fmt.Sprintf("large/%03d", index), string(value(index)))
			return err
		})
	}
	whole, err := client.Get(t.Context(), "large/", clientv3.WithPrefix(), clientv3.WithLimit(500))
	harness.Check(t, err)
	stream, err := client.GetStream(t.Context(), "large/", clientv3.WithPrefix())
	harness.Check(t, err)
	streamed, err := clientv3.GetStreamToGetResponse(stream)
	harness.Check(t, err)
	for _, answer := range []*clientv3.GetResponse{whole, streamed} {
		if len(answer.Kvs) != keys || answer.Count != keys || answer.More || answer.Header.Revision == 0 {
			t.Fatalf("got %d keys of %d", len(answer.Kvs), answer.Count)
		}
		for index, record := range answer.Kvs {
			if !bytes.Equal(record.Value, value(index)) {
				t.Fatalf("%s has another value", record.Key)
			}
		}
	}
}

func TestCompressionOddAuthoritiesAndHealthChecksWork(t *testing.T) {
	client := harness.Connect(t, clientv3.Config{DialOptions: []grpc.DialOption{
		grpc.WithDefaultCallOptions(grpc.UseCompressor(gzip.Name)),
		grpc.WithAuthority("127.0.0.1:7401,127.0.0.2:7401,127.0.0.3:7401"),
	}})
	value := string(bytes.Repeat([]byte("squeeze"), 100_000))
	_, err := client.Put(t.Context(), "squeezed", value)
	harness.Check(t, err)
	read, err := client.Get(t.Context(), "squeezed")
	harness.Check(t, err)
	verdict, err := health.NewHealthClient(client.ActiveConnection()).Check(t.Context(), &health.HealthCheckRequest{})
	harness.Check(t, err)
	if string(read.Kvs[0].Value) != value || verdict.Status != health.HealthCheckResponse_SERVING {
		t.Fatalf("got %d bytes, and the status %v", len(read.Kvs[0].Value), verdict.Status)
	}
}

func TestOneEndpointLeadsToAllTheOthers(t *testing.T) {
	client := harness.Connect(t, clientv3.Config{Endpoints: harness.Endpoints()[:1]})
	harness.Check(t, client.Sync(t.Context()))
	found, all := slices.Sorted(slices.Values(client.Endpoints())), slices.Sorted(slices.Values(harness.Endpoints()))
	if !slices.Equal(found, all) {
		t.Fatalf("found %v of %v", found, all)
	}
}

// during repeats some work in four goroutines, each with a client of its own, while the root is
// killed and while all peers are restarted. The work must succeed again after each fault.
func during(t *testing.T, work func(context.Context, *clientv3.Client) error) {
	var workers sync.WaitGroup
	var done atomic.Int64
	var isOver atomic.Bool
	defer workers.Wait()
	defer isOver.Store(true)
	for range 4 {
		client := harness.Connect(t, clientv3.Config{})
		workers.Go(func() {
			for !isOver.Load() {
				ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
				if work(ctx, client) == nil {
					done.Add(1)
				}
				cancel()
			}
		})
	}
	for _, fault := range []string{"kill the root", "restart all", ""} {
		wanted := done.Load() + 20
		harness.Eventually(t, 90*time.Second, func(context.Context) error {
			if lacking := wanted - done.Load(); lacking > 0 {
				return fmt.Errorf("%d rounds of work are lacking", lacking)
			}
			return nil
		})
		if fault != "" {
			harness.Disturb(t, fault)
		}
	}
}

func TestTransfersKeepTheirSumThroughFaults(t *testing.T) {
	var turn atomic.Int64
	account := func(index int64) string { return fmt.Sprint("account/", index%5) }
	add := func(stm concurrency.STM, key string, amount int) {
		balance, _ := strconv.Atoi(stm.Get(key))
		stm.Put(key, strconv.Itoa(balance+amount))
	}
	during(t, func(ctx context.Context, client *clientv3.Client) error {
		index := turn.Add(1)
		_, err := concurrency.NewSTM(client, func(stm concurrency.STM) error {
			add(stm, account(index), -int(index))
			add(stm, account(index+1), int(index))
			return nil
		}, concurrency.WithAbortContext(ctx))
		return err
	})
	accounts, err := harness.Connect(t, clientv3.Config{}).Get(t.Context(), "account/", clientv3.WithPrefix())
	harness.Check(t, err)
	sum := 0
	for _, record := range accounts.Kvs {
		balance, err := strconv.Atoi(string(record.Value))
		harness.Check(t, err)
		sum += balance
	}
	if sum != 0 || len(accounts.Kvs) != 5 {
		t.Fatalf("%d accounts add up to %d", len(accounts.Kvs), sum)
	}
}

func TestAMutexHasOneOwnerThroughFaults(t *testing.T) {
	during(t, func(ctx context.Context, client *clientv3.Client) error {
		session, err := concurrency.NewSession(client, concurrency.WithTTL(5), concurrency.WithContext(ctx))
		if err != nil {
			return err
		}
		defer func() { _ = session.Close() }()
		mutex := concurrency.NewMutex(session, "door")
		if err := mutex.Lock(ctx); err != nil {
			return err
		}
		// Nobody else may write between two writes that the lock guards.
		enter := func() (*clientv3.TxnResponse, error) {
			return client.Txn(ctx).If(mutex.IsOwner()).Then(clientv3.OpPut("inside", mutex.Key(), clientv3.WithPrevKV())).Commit()
		}
		first, err := enter()
		if err != nil || !first.Succeeded {
			return fmt.Errorf("the lock was lost: %v", err)
		}
		second, err := enter()
		if err == nil && second.Succeeded {
			if last := second.Responses[0].GetResponsePut().PrevKv; string(last.Value) != mutex.Key() {
				t.Errorf("%s wrote while %s had the lock", last.Value, mutex.Key())
			}
		}
		return err
	})
}

func TestAnElectionPassesToTheNextCandidate(t *testing.T) {
	candidate := func() *concurrency.Election {
		session, err := concurrency.NewSession(harness.Connect(t, clientv3.Config{}))
		harness.Check(t, err)
		return concurrency.NewElection(session, "chief")
	}
	first, second := candidate(), candidate()
	harness.Check(t, first.Campaign(t.Context(), "first"))
	leaders := second.Observe(t.Context())
	var campaign errgroup.Group
	campaign.Go(func() error { return second.Campaign(t.Context(), "second") })
	for _, name := range []string{"first", "second"} {
		if leader := <-leaders; string(leader.Kvs[0].Value) != name {
			t.Fatalf("%s leads, and not %s", leader.Kvs[0].Value, name)
		}
		harness.Check(t, first.Resign(t.Context()))
	}
	harness.Check(t, campaign.Wait())
}
