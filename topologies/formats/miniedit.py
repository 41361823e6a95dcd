"""MiniEdit's `.mn`. Its commands, controllers and switch types are never looked at."""

from topologies.formats.source import Attributes, Source, entries
from topologies.reading.errors import InputError


def read(data: Attributes, origin: str) -> Source:
    source = Source(origin, has_netem=True)
    for kind, prefix in (("switches", "s"), ("hosts", "h")):
        for entry in entries(data, kind, origin):
            options = _options(entry, origin)
            name = str(options.get("hostname", f"{prefix}{entry.get('number')}"))
            source.add_node(
                name, {"x": entry.get("x"), "y": entry.get("y"), "ip": options.get("ip")}
            )
            if kind == "hosts":
                source.hosts.add(name)
    for entry in entries(data, "links", origin):
        source.add_edge(entry.get("src"), entry.get("dest"), link_figures(_options(entry, origin)))
    return source


def link_figures(options: Attributes) -> Attributes:
    """Mininet defines `bw` in Mbit/s."""
    named_alike = ("delay", "loss", "jitter", "max_queue_size")
    return {"bandwidth_mbps": options.get("bw")} | {key: options.get(key) for key in named_alike}


def _options(entry: Attributes, origin: str) -> Attributes:
    options = entry.get("opts", {})
    if not isinstance(options, dict):
        raise InputError(origin, "`opts` should be an object")
    return options
