import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.concurrent.TimeUnit.SECONDS;

import io.etcd.jetcd.ByteSequence;
import io.etcd.jetcd.Client;
import io.etcd.jetcd.op.Cmp;
import io.etcd.jetcd.op.CmpTarget;
import io.etcd.jetcd.op.Op;
import io.etcd.jetcd.options.GetOption;
import io.etcd.jetcd.options.PutOption;
import io.etcd.jetcd.options.WatchOption;
import java.io.BufferedReader;
import java.io.ByteArrayOutputStream;
import java.io.InputStreamReader;
import java.util.List;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.LinkedBlockingQueue;

/** Runs jetcd, unchanged, against the peers that the environment names. */
public final class Jetcd {
  private Jetcd() {}

  public static void main(String[] arguments) throws Exception {
    String[] endpoints = System.getenv("ENDPOINTS").split(",");
    try (Client client = Client.builder().endpoints(endpoints).build()) {
      useKeys(client);
      useLock(client);
      expect(endpoints.length, client.getClusterClient().listMember().get().getMembers().size());
      expect(true, client.getMaintenanceClient().statusMember(endpoints[0]).get().getDbSize() > 0);
      var snapshot = new ByteArrayOutputStream();
      client.getMaintenanceClient().snapshot(snapshot).get();
      expect(true, snapshot.toString(UTF_8).startsWith("pulsetree backup"));
    }
    // The client's threads would keep the program running.
    System.exit(0);
  }

  private static void useKeys(Client client) throws Exception {
    var keys = client.getKVClient();
    long first = keys.put(bytes("j/a"), bytes("1")).get().getHeader().getRevision();
    var events = new LinkedBlockingQueue<String>();
    var from = WatchOption.builder().isPrefix(true).withRevision(first).build();
    client.getWatchClient().watch(bytes("j/"), from, response -> {
      for (var event : response.getEvents()) {
        events.add(event.getEventType() + " " + event.getKeyValue().getKey().toString(UTF_8));
      }
    });
    long lease = client.getLeaseClient().grant(600).get().getID();
    var unchanged = new Cmp(bytes("j/a"), Cmp.Op.EQUAL, CmpTarget.modRevision(first));
    var put = Op.put(bytes("j/b"), bytes("2"), PutOption.builder().withLeaseId(lease).build());
    expect(true, keys.txn().If(unchanged).Then(put).commit().get().isSucceeded());
    var page = keys.get(bytes("j/"), GetOption.builder().isPrefix(true).withLimit(1).build()).get();
    expect(List.of(1, 2L, true), List.of(page.getKvs().size(), page.getCount(), page.isMore()));
    expect(600L, client.getLeaseClient().keepAliveOnce(lease).get().getTTL());
    for (String event : List.of("PUT j/a", "PUT j/b")) {
      expect(event, events.poll(60, SECONDS));
    }

    System.out.println("fault: restart all");
    new BufferedReader(new InputStreamReader(System.in, UTF_8)).readLine();
    awaitConnection(client);
    client.getLeaseClient().revoke(lease).get();
    expect("DELETE j/b", events.poll(60, SECONDS));
  }

  private static void awaitConnection(Client client) throws Exception {
    long deadline = System.nanoTime() + SECONDS.toNanos(60);
    while (true) {
      try {
        client.getKVClient().get(bytes("j/a")).get();
        return;
      } catch (ExecutionException failure) {
        if (System.nanoTime() > deadline) {
          throw failure;
        }
      }
    }
  }

  private static void useLock(Client client) throws Exception {
    var locks = client.getLockClient();
    var first = locks.lock(bytes("door"), client.getLeaseClient().grant(600).get().getID()).get();
    var second = locks.lock(bytes("door"), client.getLeaseClient().grant(600).get().getID());
    long freed = locks.unlock(first.getKey()).get().getHeader().getRevision();
    expect(true, second.get().getHeader().getRevision() >= freed);
  }

  private static ByteSequence bytes(String text) {
    return ByteSequence.from(text, UTF_8);
  }

  private static void expect(Object wanted, Object found) {
    if (!wanted.equals(found)) {
      new AssertionError("expected " + wanted + ", but found " + found).printStackTrace();
      System.exit(1);
    }
  }
}
