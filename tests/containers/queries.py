"""Checks the queries of the Grafana dashboard and of the alerts. Usage: queries.py METRICS_FILE"""

import json
import re
import subprocess
import sys
from pathlib import Path

import yaml
from manifests import SOURCE

VALUES = {"$__rate_interval": "1m", "$job": "pulsetree", "$instance": ".*"}
OPERATORS = {"and", "or", "unless", "bool"}


def dashboard_queries() -> list[tuple[str, str]]:
    """Each query with its legend."""
    dashboard = json.loads((SOURCE / "packaging/grafana.json").read_text())
    queries = [
        (target["expr"], target.get("legendFormat", ""))
        for panel in dashboard["panels"]
        if panel["type"] != "row"
        for target in panel["targets"]
    ]
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            call = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"])
            assert call, variable
            queries.append((f"count by ({call[2]}) ({call[1]})", ""))
    return [(re.sub(r"\$\w+", lambda it: VALUES[it[0]], q), it) for q, it in queries]


def check_names(query: str, legend: str, known: dict[str, set[str]]) -> None:
    """The metrics must be known, and the labels must be theirs."""
    bare = re.sub(r'"[^"]*"|\[\w+\]', "", query)
    label_lists = r"\{[^}]*\}|\b(?:by|on) \([^)]*\)"
    names = set(re.findall(r"\b[a-z_]\w*\b(?! *\()", re.sub(label_lists, "", bare)))
    names -= OPERATORS
    assert names and names <= known.keys(), f"{names - known.keys()} in {query}"
    listed = " ".join(re.findall(label_lists, f"{bare} {legend}"))
    labels = set(re.findall(r"\w+", listed)) - {"by", "on", "job", "instance"}
    unknown = labels.difference(*(known[it] for it in names))
    assert not unknown, f"{unknown} in {query} or its legend"


def main() -> None:
    metrics = Path(sys.argv[1]).read_text()
    known: dict[str, set[str]] = {"up": set()}
    for name, rest in re.findall(r"^(\w+)(.*)", metrics, re.MULTILINE):
        known.setdefault(name, set()).update(re.findall(r'(\w+)="', rest))

    queries = dashboard_queries()
    alerts = yaml.safe_load((SOURCE / "packaging/alerts.yml").read_text())
    queries += [(it["expr"], "") for group in alerts["groups"] for it in group["rules"]]
    for query, legend in queries:
        check_names(query, legend, known)
    rules = [{"record": f"query{n}", "expr": it} for n, (it, _) in enumerate(queries)]
    file = json.dumps({"groups": [{"name": "queries", "rules": rules}]})
    for arguments, text in [(["rules", "/dev/stdin"], file), (["metrics"], metrics)]:
        command = ["promtool", "check", *arguments]
        subprocess.run(command, input=text, text=True, check=True)


if __name__ == "__main__":
    main()
