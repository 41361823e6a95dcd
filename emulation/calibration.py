"""Fits the testbed's own overhead: what it adds for each switch and each function crossed.

Overhead is a probe's latency less the time that queues and delays held it on purpose. It is
measured on chains made for the purpose, and neither the model nor the scenario's own probes play a
part. Those chains are probed in turn with the scenario's, because a shared machine's speed drifts
by a quarter within seconds, and a fit made beforehand would be out by as much.
"""

import random
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import networkx as nx
import numpy as np

from controller_app.functions.builtin import BUILTIN_TYPES, MAX_RATE_MBPS
from emulation.probes import Probe
from placement.chain import MAX_PRIORITY, Chain, Function, Placement
from placement.match import Match
from topologies.network import Network

_FUNCTION_COUNTS = (0, 6, 1, 8, 0, 3, 5, 2)


@dataclass(frozen=True)
class Observation:
    switches: int
    functions: int
    overhead_ms: float
    probes: int


@dataclass(frozen=True)
class Calibration:
    per_switch_ms: float
    per_function_ms: float
    residual_ms: float  # the root mean square of what the fit leaves unexplained
    observations: tuple[Observation, ...]

    def overhead_ms(self, placement: Placement) -> float:
        return self.per_switch_ms * _switches(placement) + self.per_function_ms * len(
            placement.nodes
        )


def _switches(placement: Placement) -> int:
    """The way out of a function and back is part of that function's overhead, not counted here.

    It costs less than a switch on the route, whose daemon has to be woken from cold.
    """
    return 1 + sum(len(path) - 1 for path in placement.segments)


def calibration_chains(network: Network, chains: Sequence[Chain]) -> list[Chain]:
    """Chains of varied length that need no capacity, with the types of function that `chains` use.

    They avoid the end points of `chains`, where the network has others.
    """
    rng = random.Random(0)
    taken = {(chain.source, chain.destination) for chain in chains}
    templates = [function for chain in chains for function in chain.functions]
    made = []
    for number, count in enumerate(_FUNCTION_COUNTS):
        reachable = sorted(nx.node_connected_component(network.graph, rng.choice(chains).source))
        ends = [node for node in reachable if network.hosts_at[node]]
        pairs = [(rng.choice(ends), rng.choice(ends)) for _ in range(20)]
        source, destination = min(pairs, key=lambda pair: (pair in taken, pair[0] == pair[1]))
        route = nx.shortest_path(network.graph, source, destination, "delay_ms")
        steps = _steps(network, route, templates) or _steps(network, reachable, templates)
        chosen = sorted(rng.choices(range(len(steps)), k=count)) if steps else []
        made.append(
            Chain(
                name=f"calibration-{secrets.token_hex(4)}",
                source=source,
                destination=destination,
                bandwidth_mbps=1e-6,
                match=Match.model_validate(
                    {"protocol": "udp", "src_port": 9, "dst_port": 9 + number}
                ),
                priority=MAX_PRIORITY,
                functions=tuple(_weightless(*steps[index]) for index in chosen),
            )
        )
    return made


def _steps(
    network: Network, nodes: list[str], templates: list[Function]
) -> list[tuple[Function, str]]:
    return [
        (function, node)
        for node in nodes
        if (server := network.node(node).server)
        for function in templates
        if server.runs(function.type)
    ]


def _weightless(template: Function, node: str) -> Function:
    config = {} if template.type in BUILTIN_TYPES else template.config
    if template.type == "rate-limiter":
        config = {"rate_mbps": MAX_RATE_MBPS}
    return Function(type=template.type, cpu=0, work_ms=0, allowed_nodes=(node,), config=config)


def observe(placement: Placement, probes: Sequence[Probe]) -> Observation | None:
    overheads = [
        probe.latency_ms - probe.held_ms for probe in probes if probe.latency_ms is not None
    ]
    if not overheads:
        return None
    return Observation(
        _switches(placement), len(placement.nodes), median(overheads), len(overheads)
    )


def fit(observations: Sequence[Observation]) -> Calibration:
    """Least squares, with neither overhead below zero."""
    counts = np.array([(each.switches, each.functions) for each in observations], dtype=float)
    overheads = np.array([each.overhead_ms for each in observations])
    fits = []
    for used in ((1, 1), (1, 0), (0, 1)):
        per_unit = np.linalg.lstsq(counts * used, overheads, rcond=None)[0].clip(min=0)
        residual = np.sqrt(np.mean((counts @ per_unit - overheads) ** 2))
        fits.append((float(residual), float(per_unit[0]), float(per_unit[1])))
    residual_ms, per_switch_ms, per_function_ms = min(fits)
    return Calibration(per_switch_ms, per_function_ms, residual_ms, tuple(observations))
