"""Reads from the Dockerfile, the Compose file and the StatefulSet what an engine would run."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

SOURCE = Path(__file__).parents[2]
TOKEN = "a-token-for-the-containers"
NAMESPACE = "shop"


@dataclass
class Container:
    hostname: str
    dns_name: str
    resolver_settings: str
    user: tuple[int, int]
    command: list[str]
    environment: dict[str, str]
    volume: str
    # Without one, the volume starts as a copy of the image's directory, as Docker's do.
    volume_group: int | None
    # A probe is a command, or a URL in which {} stands for the container's address.
    readiness: list[str] | str
    liveness: list[str]


def final_stage() -> dict[str, str]:
    """The image's instructions, of which each may appear once."""
    stage = (SOURCE / "Dockerfile").read_text().split("FROM scratch\n")[1]
    pairs = [line.split(" ", 1) for line in stage.splitlines()]
    assert len(dict(pairs)) == len(pairs)
    return dict(pairs)


IMAGE = final_stage()
VARIABLES = dict(pair.split("=") for pair in IMAGE["ENV"].split())


def command(entrypoint: list[str] | None, arguments: list[str] | None) -> list[str]:
    if entrypoint:
        return entrypoint + (arguments or [])
    return json.loads(IMAGE["ENTRYPOINT"]) + (arguments or json.loads(IMAGE["CMD"]))


def compose() -> list[Container]:
    text = (SOURCE / "packaging/compose.yaml").read_text()
    file = yaml.safe_load(re.sub(r"\$\{PULSETREE_TOKEN:\?.*\}", TOKEN, text))
    containers = []
    for name, service in file["services"].items():
        assert service["read_only"] and service["cap_drop"] == ["ALL"]
        user, group = service.get("user", IMAGE["USER"]).split(":")
        [(volume, path)] = [it.split(":") for it in service["volumes"]]
        assert volume == name and volume in file["volumes"]
        form, *check = service["healthcheck"]["test"]
        assert form == "CMD", "the image has no shell"
        containers.append(
            Container(
                hostname=service["hostname"],
                dns_name=name,
                resolver_settings="options ndots:0",
                user=(int(user), int(group)),
                command=command(service.get("entrypoint"), service.get("command")),
                environment=VARIABLES | service["environment"],
                volume=path,
                volume_group=None,
                readiness=check,
                liveness=[],
            )
        )
    return containers


def pod_environment(container: dict[str, Any], pod: str) -> dict[str, str]:
    fields = {"metadata.name": pod, "metadata.namespace": NAMESPACE}
    values: dict[str, str] = {}
    for variable in container["env"]:
        match variable:
            case {"value": text}:
                value = re.sub(r"\$\((\w+)\)", lambda it: values[it[1]], text)
            case {"valueFrom": {"fieldRef": {"fieldPath": path}}}:
                value = fields[path]
            case {"valueFrom": {"secretKeyRef": {"name": "pulsetree", "key": "token"}}}:
                value = TOKEN
            case _:
                raise ValueError(variable)
        values[variable["name"]] = value
    return VARIABLES | values


def kubernetes() -> list[Container]:
    text = (SOURCE / "packaging/kubernetes.yaml").read_text()
    objects = {it["kind"]: it for it in yaml.safe_load_all(text)}
    service, budget = objects["Service"], objects["PodDisruptionBudget"]
    name = objects["StatefulSet"]["metadata"]["name"]
    spec = objects["StatefulSet"]["spec"]
    pod, labels = spec["template"]["spec"], spec["template"]["metadata"]["labels"]
    [container] = pod["containers"]
    [mount], [claim] = container["volumeMounts"], spec["volumeClaimTemplates"]
    security = pod["securityContext"]

    # The schemas do not check these, and the stand-in for an engine takes them for granted.
    assert service["metadata"]["name"] == spec["serviceName"]
    assert service["spec"]["clusterIP"] == "None"
    assert service["spec"]["publishNotReadyAddresses"]
    assert service["spec"]["selector"] == spec["selector"]["matchLabels"] == labels
    assert budget["spec"]["selector"] == spec["selector"]
    assert spec["podManagementPolicy"] == "Parallel" and not pod["enableServiceLinks"]
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert mount["name"] == claim["metadata"]["name"]

    def url(probe: str) -> str:
        get = container[probe]["httpGet"]
        ports = {it["name"]: it["containerPort"] for it in container["ports"]}
        return f"{get['scheme'].lower()}://{{}}:{ports[get['port']]}{get['path']}"

    domain = f"{NAMESPACE}.svc.cluster.local"
    search = f"search {domain} svc.cluster.local cluster.local\noptions ndots:5"
    return [
        Container(
            hostname=hostname,
            dns_name=f"{hostname}.{spec['serviceName']}.{domain}",
            resolver_settings=search,
            user=(security["runAsUser"], security["runAsGroup"]),
            command=command(container.get("command"), container.get("args")),
            environment=pod_environment(container, hostname),
            volume=mount["mountPath"],
            volume_group=security["fsGroup"],
            readiness=url("readinessProbe"),
            liveness=[url("startupProbe"), url("livenessProbe")],
        )
        for hostname in (f"{name}-{it}" for it in range(spec["replicas"]))
    ]
