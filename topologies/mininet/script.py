"""Builds a `Topo` as `mn` does, and prints what Mininet would make of it, as JSON.

It runs as a script in a process of its own, since it runs the user's code. It starts no network.
Its arguments are the values of `--topo`, `--ipbase` and `--link`, the most nodes, and the files.
"""

import contextlib
import json
import os
import sys
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

import mininet.clean
from mininet import topo, topolib, util
from mininet.net import Mininet
from mininet.node import Node, Switch

_BUILT_IN = {
    "minimal": topo.MinimalTopo,
    "linear": topo.LinearTopo,
    "reversed": topo.SingleSwitchReversedTopo,
    "single": topo.SingleSwitchTopo,
    "tree": topolib.TreeTopo,
    "torus": topolib.TorusTopo,
}
_FIGURES = ("bw", "delay", "jitter", "loss", "max_queue_size")


class _RefusedError(Exception):
    """Its arguments are the key or the line at fault, and the cause."""


@contextlib.contextmanager
def _blaming(key: str, files: list[str]) -> Iterator[None]:
    """An error is put at the user's last line that it passed, or else at `key`."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [(each.filename, each.lineno, each.line) for each in frames]
        text = str(error)
        if isinstance(error, SyntaxError):
            lines.append((error.filename or "", error.lineno, error.text))
            text = error.msg
        if type(error) not in (Exception, _RefusedError):
            text = f"{type(error).__name__}: {text}".removesuffix(": ")
        for file, number, code in reversed(lines):
            if file in files:
                shown = f"\n    {code.strip()[:200]}" if code else ""
                raise _RefusedError(f"{file}, line {number}", text + shown) from None
        raise _RefusedError(key, text) from None


def _refuse_to_start(*args: Any, **options: Any) -> NoReturn:
    advice = 'put that under `if __name__ == "__main__":`'
    raise _RefusedError(f"it starts or cleans up a network as it is read; {advice}")


def _take_precautions(most_nodes: int) -> None:
    Mininet.__init__ = Node.__init__ = _refuse_to_start
    mininet.clean.cleanup = mininet.clean.Cleanup.cleanup = _refuse_to_start
    add_node = topo.MultiGraph.add_node

    def add_if_room(graph: Any, *args: Any, **options: Any) -> None:
        if len(graph.node) >= most_nodes:
            raise _RefusedError(f"has more than the limit of {most_nodes:,} nodes")
        add_node(graph, *args, **options)

    topo.MultiGraph.add_node = add_if_room


def _custom_topos(files: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for file in files:
        sys.path.append(os.path.dirname(os.path.abspath(file)))
        names: dict[str, Any] = {}
        with _blaming(file, files), open(file, "rb") as source:
            exec(compile(source.read(), file, "exec"), names)
            if not isinstance(names.get("topos", {}), dict):
                raise _RefusedError('`topos` should be a dict, such as {"mine": MyTopo}')
        found |= names.get("topos", {})
    return found


def _switch(name: str, options: dict[str, Any]) -> dict[str, Any]:
    kind = options.get("cls")
    switch: Any = object.__new__(
        kind if isinstance(kind, type) and issubclass(kind, Switch) else Switch
    )
    switch.name, switch.terminate = name, lambda: None
    try:
        return {"name": name, "datapath_id": int(switch.defaultDpid(options.get("dpid")), 16)}
    except Exception:
        stated = options.get("dpid")
        cause = f"its dpid is {stated!r}" if stated else "its name has no number"
        advice = 'give it one of up to 16 hexadecimal digits as text, such as dpid="1a"'
        cause = f"Mininet finds no datapath id for the switch {name}, as {cause}; {advice}"
        raise _RefusedError("topo", cause) from None


def _hosts(built: Any, ipbase: str) -> Iterator[dict[str, Any]]:
    """Every host uses up an address, even one that states its own."""
    base, length = util.netParse(ipbase)
    spare = 0xFFFFFFFF >> length
    for number, name in enumerate(built.hosts(), start=base & spare or 1):
        if number > spare:
            raise _RefusedError("ipbase", f"{ipbase} has no address left for the host {name}")
        options = built.nodeInfo(name)
        ip = options.get("ip", util.ipAdd(number, length, base))
        yield {"name": name, "ip": ip, "mac": options.get("mac")}


def _link(options: dict[str, Any]) -> list[dict[str, Any]]:
    ends = []
    for side in "12":
        own = {"mac": options.get(f"addr{side}")} | dict(options.get(f"params{side}") or {})
        own |= options
        ends.append(
            {"node": options[f"node{side}"], "port": options[f"port{side}"]}
            | {key: own.get(key) for key in ("ip", "mac", *_FIGURES)}
        )
    return ends


def _describe(named: str, ipbase: str, link: str, files: list[str]) -> dict[str, Any]:
    custom = _custom_topos(files)
    known = _BUILT_IN | custom
    described: dict[str, Any] = {"known": list(map(str, known)), "custom": list(map(str, custom))}
    if named.partition(",")[0] not in known:
        return described
    with _blaming("topo", files):
        built = util.buildTopo(known, named)
        if not isinstance(built, topo.Topo):
            raise _RefusedError(f"should make a Topo, and makes a {type(built).__name__}")
        usual = util.splitArgs(link)[2]
        links = [_link(usual | options) for *_, options in built.links(sort=True, withInfo=True)]
        switches = built.switches()
    return described | {
        "switches": [_switch(name, built.nodeInfo(name)) for name in switches],
        "hosts": list(_hosts(built, ipbase)),
        "links": links,
    }


def main(named: str, ipbase: str, link: str, most_nodes: str, *files: str) -> None:
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)  # for what the user's code prints
        _take_precautions(int(most_nodes))
        try:
            described = _describe(named, ipbase, link, list(files))
        except _RefusedError as error:
            described = {"error": error.args}
        json.dump(described, answer, default=str)
    sys.stdout.flush()
    os._exit(0)  # whatever threads that code has left


if __name__ == "__main__":
    main(*sys.argv[1:])
