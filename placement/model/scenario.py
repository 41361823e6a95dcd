"""A scenario: a network, the chains to place on it, and the objective."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from placement.model.chain import Chain, Submission
from placement.model.chain_files import ChainFile, read_chains
from placement.model.objective import Objective, ObjectiveSpec
from placement.model.scales import resolve_objective
from placement.model.workload import Workload
from topologies.brief import brief
from topologies.build import build_network, describe_network
from topologies.formats import SUFFIXES, refuse_python
from topologies.network import Network
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError, join_place, quoted
from topologies.reading.schema import Schema, require_unique, require_version, validate
from topologies.reading.tables import TABLE_SUFFIXES
from topologies.spec import NetworkSpec

FORMAT_VERSION = 1
_TYPICAL_REQUESTS = 10


class _ScenarioSpec(Schema):
    version: int = FORMAT_VERSION
    network: NetworkSpec
    chains: tuple[Chain, ...] | None = None
    objective: ObjectiveSpec | None = None
    workload: Workload | None = None


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, from `load_scenario`.

    Attributes:
        network: Its nodes with their servers, its links and its hosts.
        chains: The service function chains that are requested.
        objective: How cost is weighed against latency.
        workload: How requests arrive in `simulate`, if that is given.
    """

    network: Network
    chains: tuple[Chain, ...]
    objective: Objective
    workload: Workload | None = None

    __repr__ = brief("network.nodes", "network.links", "chains")

    def document(self) -> dict[str, Any]:
        """Plain data that reads back as this scenario, with every default filled in."""
        return {
            "version": FORMAT_VERSION,
            "network": describe_network(self.network),
            "chains": [chain.document() for chain in self.chains],
            "objective": self.objective.document(),
        } | ({"workload": self.workload.document()} if self.workload else {})


def load_scenario(source: str | PathLike[str] | Mapping[str, Any]) -> Scenario:
    """Read and check a scenario: a network, the chains to place on it, and the objective.

    Args:
        source: A YAML or JSON file, or the same data as a mapping. A topology or a file of chains
            that it names is found from the file's folder, or from the current one. A file that
            `network.mininet.custom` names is run, in another process.

    Raises `InputError`, which names the place and the cause of each fault.

    >>> defaults = {"server": {"cpu": 8}, "link": {"bandwidth_mbps": 1000}}
    >>> network = {"topology": "sndlib/geant", "defaults": defaults}
    >>> chain = {"name": "web", "source": "pt1.pt", "destination": "se1.se"}
    >>> chain |= {"bandwidth_mbps": 100, "functions": ["firewall", "nat"]}
    >>> sfclab.load_scenario({"network": network, "chains": [chain]})
    <Scenario nodes=22, links=36, chains=1>
    """
    if isinstance(source, Mapping):
        return scenario_from(source, Path())
    return scenario_from(read_scenario(source), Path(source).parent)


def read_scenario(source: str | PathLike[str]) -> Mapping[str, Any]:
    """A scenario file's data, not yet checked."""
    path = Path(source)
    try:
        data = read_document(path)
        if not isinstance(data, Mapping):
            raise InputError(
                str(source), "should be a mapping with the keys `network` and `chains`"
            )
    except InputError:
        refuse_python(path, "")
        if (
            path.suffix.lower() not in SUFFIXES
            or path.suffix.lower() == ".txt"
            or not os.path.isfile(path)
        ):
            raise
        advice = "name it as network.topology in one, or use `sfclab topology show --export`"
        raise InputError(str(source), f"is not a scenario; if it is a topology, {advice}") from None
    return data


def scenario_from(data: Mapping[str, Any], folder: Path) -> Scenario:
    """The files that it names are found from `folder`."""
    require_version(data, FORMAT_VERSION)
    file = _chain_file(data)
    spec = validate(_ScenarioSpec, data if file is None else {**data, "chains": None})
    network = build_network(spec.network, folder)
    listed = spec.chains or () if file is None else read_chains(file, folder, network)
    chains = tuple(chain.fitted_to(network) for chain in listed)
    require_unique([chain.name for chain in chains], "chains")
    for index, chain in enumerate(chains):
        chain.check_against(network, f"chains[{index}]")
    typical = chains
    if spec.workload and spec.workload.requests and not chains:
        typical = spec.workload.requests.sample(network, _TYPICAL_REQUESTS, seed=0)
    objective = resolve_objective(spec.objective or ObjectiveSpec(), network, typical)
    return Scenario(network, chains, objective, spec.workload)


def _chain_file(data: Mapping[str, Any]) -> ChainFile | None:
    given = data.get("chains")
    if isinstance(given, str | Path) or (isinstance(given, Mapping) and "file" in given):
        return validate(ChainFile, given, "chains")
    return None


def load_chains(path: Path, *, or_none: bool = False) -> tuple[list[Submission], bool]:
    """The chains in a file that holds one, a list or a scenario; and whether it has a list.

    A chain may also be a row of a controller's answer, which stands for its `request`.
    """
    if path.suffix.lower() in (*TABLE_SUFFIXES, ".xml"):
        return _submissions(ChainFile(file=path.name), path.parent), True
    data = read_document(path)
    if isinstance(data, Mapping) and (file := _chain_file(data)):
        return _submissions(file, path.parent), True
    if isinstance(data, Mapping) and not {"chains", "network"} & set(data):
        return [_submission(data, "")], False
    require_version(data, FORMAT_VERSION)
    listed = data.get("chains") if isinstance(data, Mapping) else data
    if not isinstance(listed, list) or not (listed or or_none):
        raise InputError(
            str(path), "should hold a chain, a list of chains, or a scenario with some"
        )
    chains = [_submission(entry, f"chains[{index}]") for index, entry in enumerate(listed)]
    require_unique([chain.name for chain in chains], "chains")
    return chains, True


def _submissions(file: ChainFile, folder: Path) -> list[Submission]:
    return [Submission.model_construct(**dict(chain)) for chain in read_chains(file, folder)]


def _submission(entry: object, place: str) -> Submission:
    if not isinstance(entry, Mapping) or "accepted" not in entry:
        return validate(Submission, entry, place)
    if "request" not in entry:
        cause = "is a result without its `request`; use what `sfclab chain export` writes"
        raise InputError(place, cause)
    chain = validate(Submission, entry["request"], join_place(place, "request"))
    if entry.get("name", chain.name) != chain.name:
        cause = f"is {quoted(entry['name'])}, but its request says {quoted(chain.name)}"
        raise InputError(join_place(place, "name"), cause)
    return chain
