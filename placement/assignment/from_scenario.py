"""A scenario whose chains have one function each as an assignment problem, and the way back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from placement.assignment.problem import AssignmentProblem, Figures, require_manageable
from placement.batch import place
from placement.model.footprint import demands
from placement.model.host_links import between_nodes, host_links
from placement.model.objective import Objective
from placement.model.scenario import Scenario
from topologies.reading.errors import InputError, quoted

# A full server's delay is infinite, so this share of each stays free.
_KEPT_FREE = 1e-6


def problem_of(scenario: Scenario) -> AssignmentProblem:
    """A pair's latency is the chain's idle latency, on the quickest route through that server."""
    import networkx as nx

    network, _, leaves = host_links(scenario.network)
    chains = [between_nodes(scenario.network, chain) for chain in scenario.chains]
    for index, chain in enumerate(chains):
        if isinstance(chain.source, tuple):
            cause = (
                f"stands for {len(chain.source)} sources, and assign takes one; use `sfclab place`"
            )
            raise InputError(f"chains[{index}].source", cause)
        if len(chain.functions) != 1:
            cause = (
                f"has {len(chain.functions)} functions, and assign takes one; use `sfclab place`"
            )
            raise InputError(f"chains[{index}].functions", cause)
        if shared := chain.shared_types(network):
            cause = f"{quoted(shared[0])} is a shared type, which assign cannot take"
            raise InputError(f"chains[{index}].functions[0].type", cause)
    servers = {node.name: node.server for node in network.nodes if node.server}
    require_manageable(len(chains), len(servers))
    cpus = np.array([server.cpu for server in servers.values()], float)
    own_ms = np.array([server.virtualization_delay_ms for server in servers.values()], float)
    widths = sorted({link.bandwidth_mbps for link in network.links})

    @cache
    def reach_ms(node: str, too_narrow: float) -> Figures:
        def crossing_ms(a: str, b: str, _: Any) -> float | None:
            link = network.link(a, b)
            switching_ms = 0 if link.b in leaves else network.switching_ms(link)
            waits_ms = switching_ms + network.packet_kbit / link.bandwidth_mbps
            return link.delay_ms + waits_ms if link.bandwidth_mbps > too_narrow else None

        lengths = nx.single_source_dijkstra_path_length(network.graph, node, weight=crossing_ms)
        return np.array([lengths.get(name, np.inf) for name in servers], float)

    latency_ms, needs = np.empty((len(chains), len(servers))), []
    for row, chain in zip(latency_ms, chains, strict=True):
        (function,), (need,) = chain.functions, demands(network, chain)
        needs.append(need)
        row[:] = own_ms + need.work_ms / cpus + 2 * network.switch_delay_ms
        for end, mbps in zip((chain.source, chain.destination), chain.segment_mbps, strict=True):
            row += reach_ms(end, max((width for width in widths if width <= mbps), default=0))
        for column, (name, server) in enumerate(servers.items()):
            stores = (need.memory_gb, server.memory_gb), (need.storage_gb, server.storage_gb)
            if not (
                server.runs(function.type)
                and (function.allowed_nodes is None or name in function.allowed_nodes)
                and all(limit is None or amount <= limit for amount, limit in stores)
            ):
                row[column] = np.inf
    return AssignmentProblem(
        capacity=cpus * (1 - _KEPT_FREE * any(need.work_ms for need in needs)),
        demand=np.array([need.cpu for need in needs], float),
        max_latency_ms=np.array([chain.max_latency_ms or np.inf for chain in chains], float),
        latency_ms=latency_ms,
        server_names=tuple(servers),
        function_names=tuple(chain.name for chain in chains),
        scenario=scenario,
    )


def pinned(problem: AssignmentProblem, assignment: Sequence[int | None]) -> Scenario:
    """The assigned chains, each allowed only on its server, and sent the quickest way."""
    scenario = problem.scenario
    if scenario is None:
        raise InputError("scenario", "can be written only for a problem that was read from one")
    chains = (
        chain.allowing([[problem.server_names[server]]])
        for chain, server in zip(scenario.chains, assignment, strict=True)
        if server is not None
    )
    scales = scenario.objective.cost_scale, scenario.objective.latency_scale_ms
    return replace(scenario, chains=tuple(chains), objective=Objective(0, *scales))


def undeployable(problem: AssignmentProblem, assignment: Sequence[int | None]) -> dict[int, str]:
    """Why the full model refuses some functions: it also counts memory, links and loaded queues."""
    if problem.scenario is None:
        return {}
    scenario = pinned(problem, assignment)
    refusals = place(scenario, "exact", time_limit_s=10 + len(scenario.chains)).refusals
    return {
        index: refusals[name].reason
        for index, name in enumerate(problem.function_names)
        if name in refusals
    }
