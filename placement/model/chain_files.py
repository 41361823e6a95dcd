"""Chains from a CSV file with a row for each, or from the demands of an SNDlib file."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, model_validator

from placement.model.chain import Chain
from topologies.formats import read_topology
from topologies.network import Network
from topologies.reading.errors import InputError, Tally, collected, join_place, quoted
from topologies.reading.headings import Role, Vocabulary
from topologies.reading.schema import NUMBER, Positive, Schema, validate
from topologies.reading.tables import TABLE_SUFFIXES, read_table
from topologies.reading.units import PLAIN, RATE, TIME
from topologies.topology import tidy

_MATCH = {
    "protocol": Role("protocol proto"),
    "src": Role("srcip sourceip srcprefix sourceprefix sourceaddress matchsrc"),
    "dst": Role("dstip destinationip dstprefix destinationprefix destinationaddress matchdst"),
    "src_port": Role("srcport sourceport"),
    "dst_port": Role("dstport destinationport port"),
    "dscp": Role("dscp", PLAIN),
}
_COLUMNS = Vocabulary(
    {
        "name": Role("name chain chainname"),
        "source": Role("source src from ingress"),
        "destination": Role("destination target dst dest to egress"),
        "bandwidth_mbps": Role("bandwidth bw rate demand", RATE),
        "functions": Role("functions function vnfs"),
        "max_latency_ms": Role("maxlatency maxdelay latencybound latency", TIME),
        "symmetric": Role("symmetric bidirectional"),
        "priority": Role("priority", PLAIN),
        **_MATCH,
    }
)
_TRUTH = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "0"), False
)
_BETWEEN_FUNCTIONS = re.compile("->|[>,;|\u2192\n]")
_BETWEEN_SOURCES = re.compile("[;|]")  # a node's name may have commas and spaces


class ChainFile(Schema):
    """What a scenario's `chains` is, when it is not a list. A bare path stands for `file`."""

    file: str = Field(min_length=1)
    defaults: dict[str, Any] = Field(default_factory=dict)
    scale: Positive = 1
    largest: Annotated[int, Field(ge=1), NUMBER] | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: Any) -> Any:
        return {"file": str(data)} if isinstance(data, str | Path) else data


def read_chains(spec: ChainFile, folder: Path, network: Network | None = None) -> list[Chain]:
    is_table = spec.file.lower().endswith(TABLE_SUFFIXES)
    chains: list[Chain] = []
    places: dict[str, str] = {}
    for place, keys in (_rows if is_table else _demands)(spec.file, folder):
        names = _BETWEEN_SOURCES.split(keys.get("source", "")) if is_table else []
        if len(names) > 1 and not (network and keys["source"] in network.node_index):
            keys["source"] = [name.strip() for name in names if name.strip()]
        stated_match = spec.defaults.get("match")
        if isinstance(stated_match, dict):
            keys["match"] = stated_match | keys.get("match", {})
        if isinstance(keys.get("bandwidth_mbps"), float):
            keys["bandwidth_mbps"] *= spec.scale
        try:
            chain = validate(Chain, {"functions": []} | spec.defaults | keys)
            if network is not None:
                chain.check_against(network)
        except InputError as error:
            raise InputError(place, str(error.problems[0])) from None
        if chain.name in places:
            raise InputError(
                place, f"{quoted(chain.name)} is already the name at {places[chain.name]}"
            )
        places[chain.name] = place
        chains.append(chain)
    if not chains:
        raise InputError(
            join_place("chains", "file"), f"{quoted(spec.file)} has no chains or demands"
        )
    by_size = sorted(chains, key=lambda chain: -max(chain.segment_mbps))
    kept = {chain.name for chain in by_size[: spec.largest]}
    return [chain for chain in chains if chain.name in kept]


def _rows(file: str, folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    table = read_table(folder / os.path.expanduser(file))
    for number, record in enumerate(table.records(_COLUMNS, ("source", "destination")), start=1):
        keys = {"name": f"c{number}"} | record.values
        for key in keys.keys() & {"src_port", "dst_port"}:  # as a data frame saves whole numbers
            keys[key] = keys[key].removesuffix(".0")
        if match := {key: keys.pop(key) for key in _MATCH if key in keys}:
            keys["match"] = match
        if "functions" in keys:
            parts = _BETWEEN_FUNCTIONS.split(keys["functions"])
            keys["functions"] = parts if len(parts) > 1 else keys["functions"].split()
            keys["functions"] = [part for part in keys["functions"] if part.strip()]
        if "symmetric" in keys:
            keys["symmetric"] = _TRUTH.get(keys["symmetric"].lower(), keys["symmetric"])
        yield record.place, keys


def _demands(file: str, folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    with collected():  # its nodes and links are not what is wanted of it here
        topology = read_topology(file, "chains.file", folder)
    tally = Tally(file)
    for demand in topology.demands:
        if not demand.mbps:
            tally.add("demands of 0 are dropped", demand.name)
            continue
        if not topology.demands_have_unit:
            tally.add("demands have no unit, and are read as Mbit/s")
        keys = {"source": demand.source, "destination": demand.destination}
        named = {"name": tidy(demand.name).replace("/", "-"), "bandwidth_mbps": demand.mbps}
        yield f"{file}, demand {quoted(demand.name)}", keys | named
    tally.report()
