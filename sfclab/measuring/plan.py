"""What a measurement is asked to do, checked before anything starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from emulation.frames import least_frame_bytes
from emulation.machine import BackEnds
from placement.model.chain import Chain
from placement.model.footprint import demands
from topologies.network import Network
from topologies.reading.errors import InputError, quoted, warn

DURATIONS_S = {"idle": 4.0, "declared": 30.0}
_IDLE_ON_XDP_S = 1.0  # its probes scatter far less
MOST_DILATION = 1e6


@dataclass(frozen=True)
class Plan:
    """A `dilation` of None is the least at which the machine should keep up.

    If it `is_last`, the testbed ends with it, and nothing need be tidied away.
    """

    load: str
    duration_s: float | None
    dilation: float | None
    is_last: bool = False

    def duration_on(self, datapath: str | None) -> float:
        is_brief = (self.load, datapath) == ("idle", "xdp")
        return self.duration_s or (_IDLE_ON_XDP_S if is_brief else DURATIONS_S[self.load])


def plan_for(
    load: str = "idle",
    duration_s: float | None = None,
    dilation: float | None = None,
) -> Plan:
    if load not in DURATIONS_S:
        raise InputError("--load", f"should be idle or declared, not {quoted(load)}")
    if duration_s is not None and not 0 < duration_s <= 86_400:
        raise InputError("--duration", f"should be above 0 and at most a day, not {duration_s:g} s")
    if dilation is not None and load == "idle":
        raise InputError("--dilation", "goes with --load declared")
    if dilation is not None and not 1 <= dilation <= MOST_DILATION:
        raise InputError("--dilation", f"should be from 1 to 10^6, not {dilation:g}")
    return Plan(load, duration_s, dilation)


def check_plan(plan: Plan, network: Network, chains: Sequence[Chain], back_ends: BackEnds) -> None:
    if not chains:
        raise InputError("chains", "there are none to measure")
    if plan.load == "idle":
        return
    for index, chain in enumerate(chains):
        least = least_frame_bytes(chain.match.version or 4)
        if network.packet_bytes < least:
            cause = f"the traffic of {chain.name} needs frames of {least} bytes or more"
            raise InputError("network.packet_bytes", cause)
        rates = list(pairwise(chain.segment_mbps))
        if back_ends.in_netem and any(b > a or (chain.symmetric and b < a) for a, b in rates):
            cause = "netem cannot carry traffic that grows on its way; use --links userspace"
            raise InputError(f"chains[{index}].bandwidth_mbps", cause)


def warn_of_unreserved_work(network: Network, chains: Sequence[Chain]) -> None:
    """The model loads a server with the cores reserved, and the testbed with real work."""
    unlike = []
    for chain in chains:
        for function, demand in zip(chain.functions, demands(network, chain), strict=True):
            cores = demand.mbps / network.packet_kbit * demand.work_ms
            reserved = demand.pro_rata().cpu
            if not math.isclose(cores, reserved, rel_tol=0.01):
                unlike.append(f"{chain.name}/{function.name} uses {cores:.3g} of {reserved:g}")
    if unlike:
        more = f" and {len(unlike) - 3} more" * (len(unlike) > 3)
        warn(
            "work_ms",
            "the declared traffic does not use just the cores reserved, so the servers will not be "
            f"loaded as the model has them: {', '.join(unlike[:3])}{more}",
        )
