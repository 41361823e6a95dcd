"""A network as far as it is known, for `sfclab topology show` and `sfclab.load_topology`."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from topologies.brief import brief
from topologies.build import LINK_FIGURES, build_network, describe_network
from topologies.formats import ScenarioGivenError
from topologies.network import Network
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError, collected, escaped
from topologies.reading.schema import validate
from topologies.reading.yaml_dialect import dump_yaml
from topologies.spec import NetworkSpec


@dataclass(frozen=True)
class TopologySummary:
    """A network as far as it is known, from `load_topology`.

    Attributes:
        network: A link's figure that cannot be known is NaN here, and `null` in a document.
        warnings: What was merged, dropped or assumed.
    """

    network: Network
    warnings: tuple[str, ...]

    __repr__ = brief("network.nodes", "network.links", "warnings")

    def missing(self) -> dict[str, int]:
        """The defaults that placing needs, each with the number of links or nodes that lack it."""
        links = self.network.links
        counts = {
            f"link.{key}": sum(math.isnan(getattr(x, key)) for x in links) for key in LINK_FIGURES
        }
        if not any(node.server for node in self.network.nodes):
            counts["server.cpu"] = len(self.network.nodes)
        return {f"network.defaults.{key}": count for key, count in counts.items() if count}

    def document(self) -> dict[str, Any]:
        """What `sfclab topology show --json` prints."""
        described = self._described()
        return {
            "nodes": list(described["nodes"]),
            "links": [
                {"a": None, "b": None} | dict.fromkeys(LINK_FIGURES) | x for x in described["links"]
            ],
            "hosts": list(described["hosts"]),
            "components": len(self.network.components),
            "missing": list(self.missing()),
            "warnings": list(self.warnings),
        }

    def scenario_text(self) -> str:
        """A scenario to edit. What is missing is left as a comment, and not made up."""
        bare = {"nodes": [{"name": node.name} for node in self.network.switches]}
        usual = describe_network(build_network(validate(NetworkSpec, bare))) | {"nodes": None}
        network = {key: value for key, value in self._described().items() if value != usual[key]}
        network["links"] = [
            {key: value for key, value in link.items() if (key, value) != ("price", 0)}
            for link in network.get("links", ())
        ]
        if any(node.datapath_id is not None for node in self.network.nodes):  # its default differs
            network["masked_ports"] = self.network.masked_ports
        text = dump_yaml({"version": 1, "network": network, "chains": []}, ascii_only=False)
        head, _, rest = text.partition("network:\n")
        lines = [f"# {escaped(warning)}" for warning in self.warnings]
        lines += [f"{head}network:"]
        if missing := [key.split(".", 2)[2] for key in self.missing()]:
            lines += ["  # Placing needs these. Give your own figures:", "  # defaults:"]
            for part in ("server", "link"):
                if keys := [key.partition(".")[2] for key in missing if key.startswith(part)]:
                    lines.append(f"  #   {part}: {{{', '.join(f'{key}: FIGURE' for key in keys)}}}")
        return "\n".join([*lines, rest])

    def _described(self) -> dict[str, Any]:
        described = describe_network(self.network)
        described["links"] = [
            {
                key: value
                for key, value in link.items()
                if key not in LINK_FIGURES or not math.isnan(value)
            }
            for link in described["links"]
        ]
        return described


def load_topology(source: object) -> TopologySummary:
    """Read a network to look at, even if it lacks figures that placing needs.

    Args:
        source: A name from the catalogue, a topology or scenario file, a networkx graph or a
            Mininet `Topo`.

    Raises `InputError`. What was merged, dropped or assumed is in the result's `warnings`.

    >>> sfclab.load_topology("sndlib/geant").missing()
    {'network.defaults.link.bandwidth_mbps': 36, 'network.defaults.server.cpu': 22}
    """
    try:
        return summarise_network({"topology": source}, Path())
    except ScenarioGivenError:
        assert isinstance(source, str | PathLike)
    path = Path(os.path.expanduser(source))
    data = read_document(path)
    if not isinstance(data, Mapping) or "network" not in data:
        raise InputError(str(source), "has no `network`")
    return summarise_network(data["network"], path.parent)


def summarise_network(section: object, folder: Path) -> TopologySummary:
    """Of a scenario's `network`, whose files are found from `folder`."""
    with collected() as warnings:
        network = build_network(validate(NetworkSpec, section, "network"), folder, complete=False)
    return TopologySummary(network, tuple(warnings))
