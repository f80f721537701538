"""The life of a cluster in containers. Usage: life.py compose|kubernetes IMAGE METRICS_FILE"""

import json
import os
import signal
import sys
from pathlib import Path
from typing import Any

import manifests
from engine import Instance, Network, eventually, fetch


def status(peer: Instance) -> dict[str, Any]:
    return json.loads(peer.execute("pulsetree", "status", "--json").stdout or "{}")


def await_whole(peers: list[Instance]) -> str:
    """Returns the id of the one cluster that they are in."""

    def is_whole(peer: Instance) -> bool:
        seen = status(peer)
        return seen.get("failures_tolerated") == 1 and not seen["problems"]

    eventually("all are ready", lambda: all(it.is_ready() for it in peers))
    eventually("the cluster is whole", lambda: all(map(is_whole, peers)))
    names = sorted(it["name"] for it in status(peers[0])["peers"])
    assert names == [it.spec.hostname for it in peers], names
    [cluster] = {status(it)["cluster_id"] for it in peers}
    return cluster


def check_confinement(peer: Instance) -> None:
    process = Path(f"/proc/{peer.pid}")
    lines = (process / "status").read_text().splitlines()
    fields = {name: values for name, *values in map(str.split, lines)}
    assert fields["NSpid:"][-1] == "1" and "0" not in fields["Uid:"] + fields["Gid:"]
    assert int(fields["CapPrm:"][0], 16) == 0 and fields["NoNewPrivs:"] == ["1"]
    assert os.statvfs(process / "root").f_flag & os.ST_RDONLY
    assert not (process / "root/bin/sh").exists()


def live(peers: list[Instance], metrics: Path) -> None:
    first, second, third = peers
    print("A peer alone is alive but not ready, and ends on SIGTERM.")
    first.start()
    eventually("it waits", lambda: "waiting to found" in first.log.read_text())
    assert first.is_alive() and not first.is_ready()
    assert first.stop() == 0

    print("Three found one cluster, each as PID 1, unprivileged, on a read-only root.")
    for peer in peers:
        peer.start()
        check_confinement(peer)
    cluster = await_whole(peers)
    for peer in peers:
        assert "PULSETREE_" not in peer.log.read_text(), "a variable is unknown"

    print("A user reaches each peer by its name, and nobody else gets in.")
    user = json.loads(first.pulsetree("user add app --write app/ --json"))
    urls = [it.spec.environment["PULSETREE_ADVERTISE_API"] for it in peers]
    assert sorted(user["endpoints"]) == urls, user["endpoints"]
    app = {"PULSETREE_CREDENTIAL": user["credential"]}
    second.pulsetree("put app/colour red", **app)
    # A published port is reached as localhost.
    for url in [*urls, "https://localhost:7401"]:
        assert second.pulsetree(f"get app/colour --api {url}", **app) == "red"
    key = f"https://{third.address}:7401/v1/kv/app/colour"
    assert fetch(key, user["token"]) and not fetch(key)
    monitor = json.loads(first.pulsetree("user add prometheus --right monitor --json"))

    print("Two go on when the third gets SIGTERM.")
    assert first.stop() == 0
    eventually("the loss is seen", lambda: status(second).get("problems"))
    put = ["pulsetree", "put", "app/colour", "green"]
    eventually("a write", lambda: second.execute(*put, **app).returncode == 0)
    # Now there are a certificate, other peers and a problem, and so all the metrics.
    text = fetch(f"https://{second.address}:7401/metrics", monitor["token"])
    assert text
    metrics.write_text(text)

    print("That one comes back with an empty volume, and takes its old place.")
    first.wipe()
    first.start()
    assert await_whole(peers) == cluster
    assert first.pulsetree(f"get app/colour --api {urls[0]}", **app) == "green"

    print("All are killed, and find each other again at new addresses.")
    for peer in peers:
        peer.stop(signal.SIGKILL)
    for peer in peers:
        peer.start()
    assert await_whole(peers) == cluster
    assert third.pulsetree("get app/colour", **app) == "green"
    assert all(it.is_alive() for it in peers)

    print("A backup goes out through a pipe, and becomes a new cluster.")
    backup = first.image.parent / "backup"
    backup.write_bytes(second.execute("pulsetree", "backup", "-").stdout)
    for peer in peers:
        assert peer.stop() == 0
        peer.wipe()
    first.run_once("restore -", backup)
    for peer in reversed(peers):
        peer.start()
    assert await_whole(peers) != cluster
    assert third.pulsetree("get app/colour", **app) == "green"


def main() -> None:
    assert os.getpid() == 1, "run .ci/containers, which makes the namespaces"
    kind, image, metrics = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    specs = {"compose": manifests.compose, "kubernetes": manifests.kubernetes}[kind]()
    network = Network(image.parent)
    peers = [Instance(it, image, network) for it in specs]
    try:
        live(peers, metrics)
    except Exception:
        for peer in filter(lambda it: it.log.exists(), peers):
            print(f"The log of {peer.spec.hostname}:\n{peer.log.read_text()}")
        raise


if __name__ == "__main__":
    main()
