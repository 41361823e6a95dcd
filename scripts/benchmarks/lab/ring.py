"""A lab file of four switches in a ring, and chains for it.

h1 -1- s1 -2---3- s2 -1- h2         s1, s2 and s4 are servers
        3          2
        |          |
        2          3
h4 -1- s4 -3---2- s3 -1- h3         the way by s4 is the longer
"""

from collections.abc import Sequence

from .site import Document

SWITCHES = ("s1", "s2", "s3", "s4")
SERVERS = ("s1", "s2", "s4")
LINKS = (("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1"))
HOST_PORT, CLOCKWISE_PORT, ANTICLOCKWISE_PORT = 1, 2, 3


def ring(protection: str = "none") -> Document:
    nodes = [
        {"name": name, "datapath_id": 0xA0 + n}
        | ({"server": {"cpu": 64}, "agent": f"127.0.0.1:{6680 + n}"} if name in SERVERS else {})
        for n, name in enumerate(SWITCHES, 1)
    ]
    links = [
        {"a": a, "a_port": CLOCKWISE_PORT, "b": b, "b_port": ANTICLOCKWISE_PORT}
        | {"bandwidth_mbps": 10_000, "delay_ms": 0.2 if "s4" in (a, b) else 0.05}
        for a, b in LINKS
    ]
    hosts = [
        {"name": f"h{n}", "node": name, "port": HOST_PORT}
        | {"ip": f"10.7.0.{n}", "mac": f"02:00:00:00:00:0{n}"}
        for n, name in enumerate(SWITCHES, 1)
    ]
    # The release does not know the key.
    protected = {} if protection == "none" else {"protection": protection}
    return {"version": 1, "network": {"nodes": nodes, "links": links, "hosts": hosts} | protected}


def host_at(node: str) -> str:
    return f"h{SWITCHES.index(node) + 1}"


def chain(
    name: str, source: str, destination: str, ports: int | str, functions: Sequence[Document] = ()
) -> Document:
    ends = {"name": name, "source": source, "destination": destination, "bandwidth_mbps": 1}
    return ends | {"match": {"protocol": "udp", "dst_port": ports}, "functions": list(functions)}


def firewall(denied_port: int, *nodes: str) -> Document:
    config = {"deny": [{"protocol": "udp", "dst_port": denied_port}]}
    return {"type": "firewall", "config": config, "allowed_nodes": list(nodes)}


def stamp(mark: str, *nodes: str) -> Document:
    return {"type": "stamp", "config": {"mark": mark}, "allowed_nodes": list(nodes)}
