"""Ways to break a lab. Most are context managers, which mend it again on leaving."""

import contextlib
import json
import os
import signal
import time
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from .network import OPENFLOW_PORT, LabNetwork, bridge_commands
from .relay import relaying
from .site import Site

FOREIGN_PRIORITY = 32768  # `ovs-ofctl`'s default
_NUMBERS = count()


@contextlib.contextmanager
def muted(lab: LabNetwork, nodes: Iterable[str]) -> Iterator[None]:
    """The packets of these switches' OpenFlow connections are dropped, both ways."""
    addresses = ", ".join(map(lab.controller_address, nodes))
    rules = (
        f"ip {end} {{ {addresses} }} tcp {port} {OPENFLOW_PORT} drop;"
        for end, port in (("daddr", "dport"), ("saddr", "sport"))
    )
    with _filtered(lab, "ip", [f"type filter hook input priority 0; {' '.join(rules)}"]):
        yield


@contextlib.contextmanager
def slowed(lab: LabNetwork, node: str, flow_mods_per_s: float = 100) -> Iterator[None]:
    """The switch reconnects through a relay, and afterwards directly again."""
    bridge, address = lab.bridges[node], lab.controller_address(node)
    with relaying(lab, address, flow_mods_per_s) as port:
        lab.point(bridge, address, port)
        try:
            yield
        finally:
            lab.point(bridge, address)


@contextlib.contextmanager
def frozen(pids: Iterable[int]) -> Iterator[None]:
    """`kill -STOP`. The processes may end meanwhile, and their ids be given to others."""
    with contextlib.ExitStack() as held:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                handle = os.pidfd_open(pid)
                held.callback(os.close, handle)
                held.callback(_signal, handle, signal.SIGCONT)
                _signal(handle, signal.SIGSTOP)
        yield


@contextlib.contextmanager
def killed_controller(site: Site) -> Iterator[None]:
    site.kill_controller()
    try:
        yield
    finally:
        site.start_controller()


def stamp_processes(site: Site, mark: str) -> list[int]:
    """The `stamp` functions with this mark, among the processes below the site's agents."""
    found, pids = [], [agent.pid for agent in site.agents.values()]
    while pids:
        process = Path(f"/proc/{pids.pop()}")
        with contextlib.suppress(OSError):
            listings = process.glob("task/*/children")
            children = [int(pid) for each in listings for pid in each.read_text().split()]
            pids += children
            for variable in (process / "environ").read_text().split("\0"):
                name, _, value = variable.partition("=")
                if name == "SFCLAB_CONFIG" and json.loads(value)["mark"] == mark and not children:
                    found.append(int(process.name))
    return found


@contextlib.contextmanager
def cut(lab: LabNetwork, a: str, b: str) -> Iterator[None]:
    """`b`'s end of the cable is set down, so `a` has only the lost carrier to go by."""
    lab.run("ip", "link", "set", lab.interface(b, a), "down")
    try:
        yield
    finally:
        lab.run("ip", "link", "set", lab.interface(b, a), "up")


def flap(lab: LabNetwork, a: str, b: str, times: int, period_s: float = 0.4) -> None:
    for _ in range(times):
        with cut(lab, a, b):
            time.sleep(period_s / 2)
        time.sleep(period_s / 2)


@contextlib.contextmanager
def silenced(lab: LabNetwork, a: str, b: str) -> Iterator[None]:
    """The link keeps its carrier, and drops every frame."""
    ends = lab.interface(a, b), lab.interface(b, a)
    chains = [f'type filter hook egress device "{end}" priority 0; policy drop;' for end in ends]
    with _filtered(lab, "netdev", chains):
        yield


@contextlib.contextmanager
def foreign_rule(lab: LabNetwork, node: str, match: str, actions: str) -> Iterator[None]:
    rule = f"priority={FOREIGN_PRIORITY},{match}"
    lab.ofctl("add-flow", node, f"{rule},actions={actions}")
    try:
        yield
    finally:
        lab.ofctl("del-flows", node, rule, "--strict")


@contextlib.contextmanager
def full_table(lab: LabNetwork, node: str, table: int, limit: int = 1) -> Iterator[None]:
    """The table keeps the rules that it has, and refuses new ones beyond `limit`."""
    bridge = lab.bridges[node]
    lab.vsctl(
        f"-- --id=@t create Flow_Table flow_limit={limit} overflow_policy=refuse "
        f"-- set Bridge {bridge} flow_tables:{table}=@t"
    )
    try:
        yield
    finally:
        lab.vsctl(f"remove Bridge {bridge} flow_tables {table}")


@contextlib.contextmanager
def standalone(lab: LabNetwork, node: str) -> Iterator[None]:
    """The default fail mode: after 15 s without a controller, the bridge floods."""
    lab.vsctl(f"del-fail-mode {lab.bridges[node]}")
    try:
        yield
    finally:
        lab.vsctl(f"set-fail-mode {lab.bridges[node]} secure")


@contextlib.contextmanager
def duplicated(lab: LabNetwork, node: str) -> Iterator[None]:
    """Another bridge connects with the switch's datapath id."""
    twin = f"twin{next(_NUMBERS)}"
    lab.vsctl(bridge_commands(twin, lab.wiring.datapath_id[node]))
    try:
        lab.point(twin, "127.0.0.1")
        yield
    finally:
        lab.vsctl(f"del-br {twin}")


def change_mac(lab: LabNetwork, host: str, mac: str) -> None:
    lab.run("ip", "link", "set", "eth0", "address", mac, inside=lab.host_namespaces[host])


@contextlib.contextmanager
def _filtered(lab: LabNetwork, family: str, chains: list[str]) -> Iterator[None]:
    table = f"{family} fault{next(_NUMBERS)}"
    body = "".join(f"chain c{n} {{ {chain} }}\n" for n, chain in enumerate(chains))
    lab.run("nft", "--file", "-", script=f"table {table} {{\n{body}}}\n")
    try:
        yield
    finally:
        lab.run("nft", f"delete table {table}")


def _signal(handle: int, number: signal.Signals) -> None:
    with contextlib.suppress(ProcessLookupError):
        signal.pidfd_send_signal(handle, number)
