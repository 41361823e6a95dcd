"""Fits the testbed's own overhead: what it adds for each switch and each function crossed.

Overhead is a probe's latency less the time that queues and delays held it on purpose. It is
measured on chains made for the purpose, and neither the model nor the scenario's own probes play a
part. Those chains are probed in turn with the scenario's, because a shared machine's speed drifts
by a quarter within seconds, and a fit made beforehand would be out by as much.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from itertools import pairwise, product
from statistics import median

import numpy as np

from controller_app.functions.builtin.rulesets import RULESETS
from emulation.probing.probes import Probe
from topologies.network import Network

_Paths = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Effort:
    """What the testbed has to do to carry one packet through a chain."""

    switches: int  # on the route; the way out to a function and back counts with the function
    ports: int  # the userspace datapath polls all of a switch's each time that a packet passes it
    functions: int
    processes: int  # the functions that are not in the kernel, and have to be woken


def effort(types: Sequence[str], segments: _Paths, ports_at: Mapping[str, int]) -> Effort:
    """`types` are those of the functions passed. `ports_at` has every switch, and no appliance."""
    paths = [[node for node in path if node in ports_at] for path in segments]
    return Effort(
        switches=1 + sum(len(path) - 1 for path in paths),
        ports=sum(ports_at[node] for path in paths for node in path),
        functions=len(types),
        processes=sum(each not in RULESETS for each in types),
    )


@dataclass(frozen=True)
class Observation:
    effort: Effort
    overhead_ms: float
    probes: int


@dataclass(frozen=True)
class Calibration:
    per_switch_ms: float
    per_port_ms: float
    per_function_ms: float
    per_process_ms: float
    residual_ms: float  # the root mean square of what the fit leaves unexplained
    observations: tuple[Observation, ...]

    def overhead_ms(self, effort: Effort) -> float:
        return (
            self.per_switch_ms * effort.switches
            + self.per_port_ms * effort.ports
            + self.per_function_ms * effort.functions
            + self.per_process_ms * effort.processes
        )


def wires_ms(network: Network, segments: _Paths) -> float:
    """How long idle links between switches hold a probe. The delay line does not see netem's."""
    links = [network.link(*hop) for path in segments for hop in pairwise(path)]
    return sum(
        network.switch_delay_ms + link.delay_ms + network.packet_kbit / link.bandwidth_mbps
        for link in links
        if link.b not in network.appliance_named
    )


def observe(effort: Effort, probes: Sequence[Probe], unseen_ms: float = 0) -> Observation | None:
    overheads = [each.latency_ms - each.held_ms for each in probes if each.latency_ms is not None]
    return Observation(effort, median(overheads) - unseen_ms, len(overheads)) if overheads else None


def fit(observations: Sequence[Observation]) -> Calibration:
    """Least squares with no overhead below zero, by trying each subset of the four.

    A median's error grows with its size and shrinks with its probes, and is weighted accordingly.
    """
    counts = np.array([astuple(each.effort) for each in observations], dtype=float)
    overheads = np.array([each.overhead_ms for each in observations])
    weights = np.sqrt([each.probes for each in observations]) / overheads.clip(min=1e-3)

    def solved(used: "np.ndarray") -> "np.ndarray":
        terms = np.zeros(len(used))
        weighted = counts[:, used] * weights[:, None]
        terms[used] = np.linalg.lstsq(weighted, overheads * weights, rcond=None)[0].clip(0)
        return terms

    counted = counts.sum(axis=0) > 0  # a term that no chain has explains nothing, and stays 0
    fits = (solved(counted & used) for used in product((False, True), repeat=len(counted)))
    best = min(fits, key=lambda each: float(np.sum(((counts @ each - overheads) * weights) ** 2)))
    residual_ms = float(np.sqrt(np.mean((counts @ best - overheads) ** 2)))
    per_switch, per_port, per_function, per_process = best.tolist()
    return Calibration(
        per_switch, per_port, per_function, per_process, residual_ms, tuple(observations)
    )
