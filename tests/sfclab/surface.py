"""What a program can rely on, as one line for each fact. It uses only what the docs offer.

Run on a release, `python surface.py` prints that release's lines for `test_surface.py`.
"""

import dataclasses
import inspect
import json
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from importlib import import_module
from pathlib import Path

import typer

import sfclab
from sfclab.cli import app

_SERVER = {"cpu": 8}
_CHAIN = {"name": "web", "source": "A", "destination": "C", "bandwidth_mbps": 5}
_CHAIN |= {"functions": [{"type": "monitor", "allowed_nodes": ["B"]}], "max_latency_ms": 50}
_TOO_BIG = _CHAIN | {"name": "big", "bandwidth_mbps": 5000, "source": "B"}
_SCENARIO = {
    "network": {
        "nodes": [{"name": name, "server": _SERVER} for name in "ABC"],
        "links": [{"a": a, "b": b, "delay_ms": 2, "bandwidth_mbps": 100} for a, b in ("AB", "BC")],
    },
    "chains": [_CHAIN, _TOO_BIG],
}


def python_api():
    for name in sfclab.__all__:
        value = getattr(sfclab, name)
        yield name
        if inspect.isfunction(value) or name in ("Answer", "Placement", "Solver"):
            yield from _arguments(name, value)
        if inspect.isclass(value):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            yield from (f"{name}.{field.name}" for field in fields if field.name[0] != "_")
            for key, member in vars(value).items():
                if not key.startswith(("_", "model_")):
                    yield f"{name}.{key}"
                    if inspect.isfunction(member):
                        yield from _arguments(f"{name}.{key}", member)


def _arguments(name, function):
    listed = inspect.signature(function).parameters.values()
    required = [each.name for each in listed if each.default is each.empty]
    yield f"{name}() requires {', '.join(required) or 'nothing'}"
    for position, each in enumerate(listed):
        yield f"{name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) at {position}"
        if each.default is not each.empty and not callable(each.default):
            yield f"{name}({each.name}) = {each.default!r}"


def commands(command=None, name="sfclab"):
    command = command or typer.main.get_command(app)
    required = [each.name for each in command.params if each.required]
    yield f"{name} requires {', '.join(required) or 'nothing'}"
    for each in command.params:
        for flag in (*each.opts, *each.secondary_opts):
            yield f"{name} {flag}"
            if "|" in (each.metavar or ""):
                yield from (f"{name} {flag} {value}" for value in each.metavar.split("|"))
            if each.default is not None:
                yield f"{name} {flag} = {each.default}"
    for key, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{name} {key}")


def ryu_app():
    """A manager takes the subclasses of its app class that the module itself defines."""
    module = import_module("controller_app.app")
    for name, value in inspect.getmembers(module, inspect.isclass):
        if value.__module__ == module.__name__ and name[0] != "_":
            bases = {base.__name__ for base in value.__mro__} & {"RyuApp", "OSKenApp"}
            yield f"controller_app.app.{name} is an app: {bool(bases)}, {value.OFP_VERSIONS}"


def results(folder):
    scenario = _write(folder / "s.json", _SCENARIO)
    edge = _write(folder / "edge.json", sfclab.generate("said", functions=2, servers=2))
    jobs = _write(folder / "jobs.json", sfclab.generate("thien", machines=2, requests=2))
    for name, *rest in (
        ("place", scenario, "--solver", "exact"),
        ("pareto", scenario, "--solver", "exact"),
        ("simulate", scenario, "--solver", "exact", "--requests", 50),
        ("assign", edge, "--solver", "ilp"),
        ("schedule", jobs, "--solver", "first-fit"),
        ("topology", "show", scenario),
        ("solvers",),
    ):
        yield from _keys(f"sfclab {name}: ", _run(folder, name, *rest))


def report(folder):
    arguments = ("measure", _write(folder / "s.json", _SCENARIO), "--duration")
    yield from _keys("sfclab measure: ", _run(folder, *arguments, 0.05))
    yield from _keys("sfclab measure under load: ", _run(folder, *arguments, 1, "--load=declared"))
    columns = (folder / "sfclab-report" / "report.csv").read_text().splitlines()[0]
    yield from (f"report.csv: {column}" for column in columns.split(","))


def routes(folder):
    argv = [sys.executable, "-m", "sfclab", "serve", _write(folder / "s.json", _SCENARIO)]
    argv += ["--api", ":0", "--openflow", ":0", "--json", "--no-chains"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, cwd=folder) as process:
        try:
            api = json.loads(process.stdout.readline())["api"].rpartition("//")[2]
            for path, methods in _call(api, "GET /openapi.json")[1]["paths"].items():
                yield from (f"{method.upper()} {path}" for method in methods)
            for request, body in (
                ("POST /v1/chains?dry_run=true", _CHAIN),
                ("POST /v1/chains", _CHAIN),
                ("PUT /v1/chains/big", _TOO_BIG),
                ("PUT /v1/chains/bad", {}),
                ("PUT /v1/chains/web/measurement", {"sent": 2, "received": 2, "median_ms": 5}),
                ("GET /v1/chains", None),
                ("GET /v1/chains/web", None),
                ("GET /v1/network", None),
                ("GET /v1/layout", None),
                ("GET /v1/discovery", None),
                ("GET /v1/trace?host=h1&dst=h3", None),
                ("PUT /v1/drained/B?dry_run=true", None),
                ("POST /v1/reoptimise?dry_run=true", {"max_moves": 1, "iterations": 1}),
                ("DELETE /v1/chains/web", None),
                ("GET /healthz", None),
            ):
                status, answer = _call(api, request, body)
                yield from _keys(f"{request} {status}: ", answer)
        finally:
            process.kill()


def _call(api, request, body=None):
    method, path = request.split()
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"}
    sent = urllib.request.Request(f"http://{api}{path}", data, headers, method=method)
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(sent)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, json.loads(response.read() or "null")


def _keys(prefix, value):
    """The path to each plain value."""
    if isinstance(value, dict) and value:
        for key, each in value.items():
            yield from _keys(f"{prefix}.{key}", each)
    elif isinstance(value, list):
        yield prefix + "[]"
        for each in value:
            yield from _keys(prefix + "[]", each)
    else:
        yield prefix


def _write(path, document):
    path.write_text(json.dumps(document))
    return str(path)


def _run(folder, *arguments):
    argv = [sys.executable, "-m", "sfclab", *map(str, arguments), "--json"]
    done = subprocess.run(argv, cwd=folder, capture_output=True, text=True)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


PARTS = {
    "python": lambda folder: python_api(),
    "commands": lambda folder: commands(),
    "app": lambda folder: ryu_app(),
    "results": results,
    "routes": routes,
    "report": report,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        parts = {part: sorted(set(facts(Path(name)))) for part, facts in PARTS.items()}
    print(json.dumps(parts, indent=0))
