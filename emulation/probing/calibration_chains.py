"""The chains on which the testbed's overhead is measured.

They need no capacity, and differ enough to tell the parts of the overhead apart: with no functions
or many, in the kernel or in processes, at switches with few ports or with many.
"""

import random
import secrets
from collections.abc import Collection, Sequence

import networkx as nx

from controller_app.functions.builtin.configs import BUILTIN_TYPES, MAX_RATE_MBPS
from controller_app.functions.builtin.rulesets import RULESETS
from placement.model.chain import MAX_PRIORITY, Chain, Function
from placement.model.match import Match
from topologies.network import Network

# Each chain's functions in the kernel and in processes, and whether they join a server in use.
_DESIGNS = (
    *[(0, 0, False)] * 4,
    (7, 0, False),
    (4, 0, True),
    (0, 2, False),
    (0, 1, True),
    (5, 1, True),
    (3, 1, False),
    (1, 0, False),
    (2, 0, True),
)
_NEAR_HOPS = 2


def calibration_chains(
    network: Network, chains: Sequence[Chain], in_use: Collection[str], unfit: Collection[str] = ()
) -> list[Chain]:
    """They use the types that `chains` do, and other end points where the network has any.

    A monitor stands in for the `unfit` types, which do not simply pass a probe on.
    """
    rng, measured = random.Random(0), [chain.ends(network) for chain in chains]
    taken = {(source.node, each.destination.node) for each in measured for source in each.sources}
    templates = [
        Function(type="monitor") if function.type in unfit else function
        for chain in chains
        for function in chain.functions
    ]
    made = []
    for number, (in_kernel, in_processes, joins) in enumerate(_DESIGNS):
        start = rng.choice(measured).destination.node
        reachable = sorted(nx.node_connected_component(network.graph, start))
        ends = [node for node in reachable if any(host.ip for host in network.hosts_at[node])]
        if not ends:
            continue
        homes = [node for node in reachable if _runnable(network, node, templates)]
        functions = []
        if homes and in_kernel + in_processes:
            home = rng.choice([node for node in homes if (node in in_use) == joins] or homes)
            runnable = _runnable(network, home, templates)
            for count, kernel in ((in_kernel, True), (in_processes, False)):
                kind = [each for each in runnable if (each.type in RULESETS) == kernel] or runnable
                functions += [_weightless(each, home) for each in rng.choices(kind, k=count)]
            rng.shuffle(functions)
            if home in network.appliance_named:
                functions = [functions[0].model_copy(update={"config": {}})]
            near = nx.single_source_shortest_path_length(network.graph, home, _NEAR_HOPS)
            ends = [node for node in ends if node in near] or ends
        pairs = [(rng.choice(ends), rng.choice(ends)) for _ in range(20)]
        source, destination = min(pairs, key=lambda pair: (pair in taken, pair[0] == pair[1]))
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
                functions=tuple(functions),
            )
        )
    return made


def _runnable(network: Network, node: str, templates: list[Function]) -> list[Function]:
    server = network.node(node).server
    return [function for function in templates if server and server.runs(function.type)]


def _weightless(template: Function, node: str) -> Function:
    config = {} if template.type in BUILTIN_TYPES else template.config
    if template.type == "rate-limiter":
        config = {"rate_mbps": MAX_RATE_MBPS}
    return Function(type=template.type, cpu=0, work_ms=0, allowed_nodes=(node,), config=config)
