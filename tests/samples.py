"""Small scenarios and a way to run the command, for tests in every folder."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
OS_KEN_3 = Path(sys.prefix, "os-ken-3")
MARKUP = "<img src=x onerror=alert(1)>"


def ring(**network):
    """A - B - C - D - A, with servers at B, C and D. The way through B is the quickest to C."""
    server = {"cpu": 32, "virtualization_delay_ms": 0.2}
    return {
        "network": {
            "nodes": [{"name": "A"}, *({"name": name, "server": dict(server)} for name in "BCD")],
            "links": [
                {"a": a, "b": b, "delay_ms": delay_ms, "bandwidth_mbps": 1000}
                for a, b, delay_ms in (("A", "B", 2), ("B", "C", 3), ("C", "D", 4), ("D", "A", 5))
            ],
            **network,
        },
        "chains": [],
        "objective": {"alpha": 0.5, "cost_scale": 100, "latency_scale_ms": 10},
    }


def appliance(name, node, kind="dpi", port=21, **keys):
    ports = {"inside_port": port, "outside_port": port + 1}
    return {"name": name, "type": kind, "node": node, **ports, "capacity_mbps": 1000, **keys}


def with_coordinates(document):
    """The ring as a diamond: A in the west, B in the north."""
    places = [(0, 50), (5, 55), (10, 50), (5, 45)]
    for node, (lon, lat) in zip(document["network"]["nodes"], places, strict=True):
        node |= {"lon": lon, "lat": lat}
    return document


def dual_stack():
    """Hosts for the ring."""
    return [
        {"name": f"h{number}", "node": node, "ip6": f"2001:db8::{number}"}
        for number, node in enumerate("ABCD", start=1)
    ]


def ids(row):
    return [instance["id"] for instance in row["instances"]]


def chain(name="web", functions=("firewall", "monitor"), **keys):
    ends = {"source": "A", "destination": "C", "bandwidth_mbps": 50}
    return {"name": name, **ends, "functions": list(functions), **keys}


def on(node, function_type="monitor", **keys):
    return {"type": function_type, "allowed_nodes": [node], **keys}


def block(page, language):
    """A page's first example in that language."""
    return blocks(page, language)[0]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def certificates(folder):
    """ca.pem, and NAME.pem with NAME.key for `server` and `switch`; `other` is self-signed."""
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-days", "2"]
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    signed += ["-addext", "subjectAltName=IP:127.0.0.1"]
    authority = ["-addext", "keyUsage=keyCertSign"]
    for name, more in (("ca", authority), ("other", []), ("server", signed), ("switch", signed)):
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
        argv = ["openssl", "req", "-x509", *key, *files, *more]
        subprocess.run(argv, cwd=folder, check=True, capture_output=True)


def write(path, document):
    path.write_text(json.dumps(document))
    return path


def command(*arguments):
    return [sys.executable, "-m", "sfclab", *map(str, arguments)]


def sfclab(*arguments, timeout=240, **options):
    done = subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


@contextmanager
def serving(scenario, *arguments, **options):
    argv = command("serve", scenario, "--api", ":0", "--openflow", ":0", "--json", *arguments)
    with subprocess.Popen(argv, stdout=subprocess.PIPE, **options) as process:
        try:
            yield process, json.loads(process.stdout.readline())
        finally:
            process.kill()
