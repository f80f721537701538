"""Drives Patroni's own store. The arguments are the password and the peers' addresses."""

import os
import signal
import sys
import time
from collections.abc import Callable

from patroni.dcs import AbstractDCS, Cluster, get_dcs


def node(name: str, address: str) -> AbstractDCS:
    etcd = {"host": address, "username": "root", "password": sys.argv[1]}
    times = {"ttl": 10, "loop_wait": 1, "retry_timeout": 30}
    return get_dcs({"scope": "test", "name": name, "etcd3": etcd, **times})


def wait(dcs: AbstractDCS, holds: Callable[[Cluster], bool]) -> None:
    """Patroni reads from a cache, so only its watch can bring the news."""
    deadline = time.monotonic() + 60
    while not holds(dcs.get_cluster()):
        assert time.monotonic() < deadline
        dcs.watch(None, 0.1)


def leader(cluster: Cluster) -> str | None:
    return cluster.leader.name if cluster.leader else None


ann, bob = node("ann", sys.argv[2]), node("bob", sys.argv[3])
assert leader(bob.get_cluster()) is None
assert ann.initialize(sysid="1") and not bob.initialize(sysid="2")
assert ann.set_config_value('{"ttl": 10}')
assert ann.touch_member({"state": "running"})
assert ann.attempt_to_acquire_leader() and not bob.attempt_to_acquire_leader()
wait(bob, lambda cluster: leader(cluster) == "ann" and cluster.has_member("ann"))
wait(ann, lambda cluster: leader(cluster) == "ann")
assert ann.update_leader(ann.get_cluster(), 42)
wait(bob, lambda cluster: cluster.status.last_lsn == 42)

# Ann was told of only one peer, and stays the leader when that dies.
os.kill(int(os.environ["FIRST_PEER"]), signal.SIGKILL)
assert ann.update_leader(ann.get_cluster(), 43)
wait(bob, lambda cluster: cluster.status.last_lsn == 43 and leader(cluster) == "ann")

# Ann stops renewing her lease, which takes her keys with it.
wait(bob, lambda cluster: leader(cluster) is None and not cluster.members)
assert bob.attempt_to_acquire_leader()
wait(ann, lambda cluster: leader(cluster) == "bob")
assert bob.delete_cluster()
wait(ann, lambda cluster: cluster.initialize is None)
print("done")
