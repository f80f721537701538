"""A stand-in for a container engine. It must have mount, network and PID namespaces of its own."""

import os
import shutil
import signal
import ssl
import subprocess
import time
import urllib.request
from collections.abc import Callable
from itertools import count
from pathlib import Path

from manifests import Container

GATEWAY = "10.74.0.1"
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def eventually(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, f"timed out: {what}"
        time.sleep(0.2)


def fetch(url: str, token: str | None = None) -> str | None:
    """Like the kubelet, it checks no certificate. It returns nothing for a failure."""
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    opener.addheaders = [("Authorization", f"Bearer {token}")] if token else []
    try:
        with opener.open(url, timeout=5) as response:
            return response.read().decode()
    except OSError:
        return None


class Network:
    """A bridge, and a DNS server that knows only the containers that are running."""

    def __init__(self, directory: Path) -> None:
        run("ip", "link", "set", "lo", "up")
        run("ip", "link", "add", "containers", "up", "type", "bridge")
        # Otherwise its address changes with its ports, and name lookups stall.
        run("ip", "link", "set", "containers", "address", "02:00:00:00:00:01")
        run("ip", "address", "add", f"{GATEWAY}/24", "dev", "containers")
        self.numbers = count(2)
        self.names: dict[str, str] = {}
        self.hosts = directory / "hosts"
        self.hosts.touch()
        pid_file = directory / "dnsmasq.pid"
        options = "--conf-file=/dev/null --no-resolv --no-hosts --local=/#/ --user=root"
        files = [f"--addn-hosts={self.hosts}", f"--pid-file={pid_file}"]
        run("dnsmasq", *options.split(), *files)
        self.server = int(pid_file.read_text())

    def attach(self, name: str) -> str:
        """Makes a namespace that is named after its address, which is never used again."""
        number = next(self.numbers)
        address, link = f"10.74.0.{number}", f"veth{number}"
        run("ip", "netns", "add", address)
        pair = f"up master containers type veth peer name eth0 netns {address}"
        run("ip", "link", "add", link, *pair.split())
        run("ip", "-n", address, "address", "add", f"{address}/24", "dev", "eth0")
        for device in ["lo", "eth0"]:
            run("ip", "-n", address, "link", "set", device, "up")
        self.names[name] = address
        self.publish()
        return address

    def detach(self, name: str) -> None:
        run("ip", "netns", "delete", self.names.pop(name))
        self.publish()

    def publish(self) -> None:
        lines = [f"{address} {name}\n" for name, address in self.names.items()]
        self.hosts.write_text("".join(lines))
        os.kill(self.server, signal.SIGHUP)


class Instance:
    """A container with a read-only root, and its volume."""

    def __init__(self, spec: Container, image: Path, network: Network) -> None:
        self.spec, self.image, self.network = spec, image, network
        directory = image.parent / spec.hostname
        self.root, self.added = directory / "root", directory / "added"
        self.volume, self.log = Path(f"{self.root}{spec.volume}"), directory / "log"
        for path in [self.root, *(self.added / it for it in ["etc", "proc", "dev"])]:
            path.mkdir(parents=True)
        resolver = f"nameserver {GATEWAY}\n{spec.resolver_settings}\n"
        (self.added / "etc/resolv.conf").write_text(resolver)
        (self.added / "etc/hosts").touch()
        for device in ["null", "urandom"]:
            run("cp", "--archive", f"/dev/{device}", self.added / "dev")
        layers = f"ro,lowerdir={self.added}:{image}"
        run("mount", "-t", "overlay", "-o", layers, "overlay", self.root)
        self.mount_volume()

    def mount_volume(self) -> None:
        run("mount", "-t", "tmpfs", "tmpfs", self.volume)
        if self.spec.volume_group is None:
            run("cp", "--archive", f"{self.image}{self.spec.volume}/.", self.volume)
        else:
            (self.volume / "lost+found").mkdir()
            for path in [self.volume, self.volume / "lost+found"]:
                shutil.chown(path, 0, self.spec.volume_group)
                path.chmod(0o2775)

    def wipe(self) -> None:
        run("umount", self.volume)
        self.mount_volume()

    def launch(self, command: list[str], stdin: Path) -> None:
        spec = self.spec
        self.address = self.network.attach(spec.dns_name)
        own = f"{self.address} {spec.dns_name} {spec.hostname}"
        (self.added / "etc/hosts").write_text(f"127.0.0.1 localhost\n{own}\n")
        steps = [
            f"nsenter --net=/run/netns/{self.address} setpriv --no-new-privs",
            f"unshare --ipc --pid --fork --mount-proc --root={self.root}",
            f"--setuid={spec.user[0]} --setgid={spec.user[1]}",
        ]
        named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"']
        with self.log.open("a") as log, stdin.open() as source:
            self.parent = subprocess.Popen(
                [*named, spec.hostname, *" ".join(steps).split(), *command],
                env=spec.environment | {"PATH": PATH},
                stdin=source,
                stdout=log,
                stderr=log,
            )

    def start(self) -> None:
        self.launch(self.spec.command, Path(os.devnull))
        eventually("the container runs its command", self.find_process)

    def run_once(self, arguments: str, stdin: Path) -> None:
        """As `docker compose run` does."""
        self.launch([self.spec.command[0], *arguments.split()], stdin)
        assert self.parent.wait(timeout=60) == 0
        self.network.detach(self.spec.dns_name)

    def find_process(self) -> bool:
        assert self.parent.poll() is None, "the container has ended"
        found = subprocess.run(
            ["pgrep", "--parent", str(self.parent.pid), "--exact", "pulsetree"],
            stdout=subprocess.PIPE,
            check=False,
        )
        self.pid = int(found.stdout or 0)
        return self.pid != 0

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        os.kill(self.pid, how)
        # Docker waits this long by default.
        code = self.parent.wait(timeout=10)
        self.network.detach(self.spec.dns_name)
        return code

    def execute(
        self, *command: str, **variables: str
    ) -> subprocess.CompletedProcess[bytes]:
        """As `docker exec` and `kubectl exec` do."""
        user, group = self.spec.user
        enter = f"nsenter -t {self.pid} --all --root --wd -S {user} -G {group}"
        return subprocess.run(
            [*enter.split(), *command],
            env=self.spec.environment | variables | {"PATH": PATH},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
            check=False,
        )

    def pulsetree(self, arguments: str, **variables: str) -> str:
        result = self.execute("pulsetree", *arguments.split(), **variables)
        assert result.returncode == 0, result
        return result.stdout.decode().strip()

    def passes(self, probe: list[str] | str) -> bool:
        assert self.parent.poll() is None, "the container has ended"
        if isinstance(probe, str):
            return fetch(probe.format(self.address)) is not None
        return self.execute(*probe).returncode == 0

    def is_alive(self) -> bool:
        return all(self.passes(it) for it in self.spec.liveness)

    def is_ready(self) -> bool:
        return self.passes(self.spec.readiness)
