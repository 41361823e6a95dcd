"""The model, stated once for all compiled solvers: cost terms, latency terms and capacities.

The records that the terms read, and the code that fills them, are here too. So a new term or server
resource is added in this module, and in the three statements that are independent of it on purpose:
the evaluator, the integer program in `program`, and `tests/placement/reference.py`.
"""

from math import ceil, inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, inlined, record_type
from placement.model.evaluator import Constraint
from placement.model.footprint import Demand
from placement.model.objective import Objective
from placement.model.occupancy import TOLERANCE, Occupancy
from topologies.network import Network, Server, SharedType

# Half the evaluator's tolerance, so that rounding cannot make it reject what a kernel accepts.
ROOM = TOLERANCE / 2
# Stands in for 1 / 0 where a full queue is allowed. Latency then only breaks ties.
FULL = 1e9

# The resources of a server that have a limit and no queue, with their units.
STORES: dict[Constraint, str] = {"memory": "GB of memory", "storage": "GB of storage"}
# The amounts in a `Need`, as the fields of a record.
AMOUNTS = "memory storage license"

# With `virtual`, a segment takes the link between its ends if there is one, and never a detour.
PARAMS = record_type(
    "counts_latency own_finite virtual effort",
    "cost_weight latency_weight others_weight server_weight utilisation_weight propagation_weight "
    "kbit switch_ms",
)
# A server is also the `Need` of the functions that the solver has put on it. `free_` is what the
# admitted chains leave, and `paid` says whether any is there. `opening` is from `price_sites`.
SERVER = record_type(
    "hosted paid",
    f"{AMOUNTS} opening free_functions free_memory free_storage "
    "site cpu_price memory_price storage_price delay",
)
# `spare` is what the admitted chains leave, and `others` the sum of their numerators. `limit` is
# the most load that breaks none of their bounds alone. The rest is what the solver has put there.
QUEUE = record_type("users", "spare limit others load numerator")
# `delay` is all that no load changes. `share` is the part of the link that one Mbit/s takes.
ARC = record_type("tail head twin queue", "delay price propagation share")


class Need(NamedTuple):
    """What `hosted` functions reserve on a server, but for cores, which are its queue's load."""

    hosted: int
    memory: float
    storage: float
    license: float


NOTHING = Need(0, 0.0, 0.0, 0.0)


class Weights(NamedTuple):
    """What a search minimises. Unless it `counts_latency`, a queue may be exactly full."""

    counts_latency: bool
    cost: float = 0
    latency: float = 0  # of the chains being placed
    others_latency: float = 0  # that they add to the admitted chains'
    server: float = 0
    utilisation: float = 0
    propagation: float = 0

    @classmethod
    def of(cls, goal: Objective) -> "Weights":
        usual = goal.cost_weight, goal.latency_weight, goal.latency_weight
        asgari = goal.server_weight, goal.utilisation_weight, goal.propagation_weight
        return cls(goal.counts_latency, *usual, *asgari)


def new_params(network: Network, weights: Weights, *, bounded: bool, virtual: bool) -> Record:
    """A chain that is `bounded` may not wait at a full queue, even if latency does not count."""
    flags = weights.counts_latency, weights.counts_latency or bounded, virtual, 0
    row = *flags, *weights[1:], network.queued_kbit, network.switch_delay_ms
    return np.array([row], PARAMS)[0]


def amounts(demand: Demand | SharedType) -> tuple[float, ...]:
    """Its cores, and then its AMOUNTS."""
    return demand.cpu, demand.memory_gb, demand.storage_gb, demand.license_price


def server_row(server: Server | None, watt_price: float) -> tuple[float, ...]:
    """An empty SERVER. Energy is linear in the load, so it joins the prices of site and core."""
    if server is None:
        return (0,) * len(SERVER.names or ())
    return (
        *(0,) * (len(NOTHING) + 2),  # with `paid` and `opening`
        inf if server.max_functions is None else server.max_functions,
        inf if server.memory_gb is None else server.memory_gb,
        inf if server.storage_gb is None else server.storage_gb,
        server.site_price + watt_price * server.idle_watts,
        server.cpu_price + watt_price * (server.peak_watts - server.idle_watts) / server.cpu,
        server.memory_price,
        server.storage_price,
        server.virtualization_delay_ms,
    )


def deduct_admitted(servers: Array, occupancy: Occupancy) -> None:
    servers["free_functions"] -= occupancy.functions
    servers["free_memory"] -= occupancy.memory_gb
    servers["free_storage"] -= occupancy.storage_gb
    servers["paid"] = occupancy.functions > 0


# Capacities. Wherever a `Need` is read, a record with its fields will do.


@inlined
def plus(need: Record, more: Record, times: int) -> Need:
    return Need(
        need.hosted + times * more.hosted,
        need.memory + times * more.memory,
        need.storage + times * more.storage,
        need.license + times * more.license,
    )


@inlined
def assign(record: Record, need: Need) -> None:
    record.hosted, record.memory, record.storage, record.license = need


@inlined
def capacities(server: Record, need: Record) -> tuple[tuple[float, float], ...]:
    """For each limit of a server but its cores: how much is needed, and how much there is."""
    functions = float(need.hosted), server.free_functions
    return functions, (need.memory, server.free_memory), (need.storage, server.free_storage)


@inlined
def fits(server: Record, need: Record) -> bool:
    """Beside what the server already has."""
    within = True
    for needed, free in capacities(server, plus(server, need, 1)):
        within &= needed <= free + ROOM
    return within


@inlined
def room(queue: Record) -> float:
    """The cores or Mbit/s that a queue can still take. Below 0 it is overloaded."""
    return float(queue.limit - queue.load + ROOM)


@inlined
def must_not_fill(params: Record, queue: Record, numerator: float) -> bool:
    """Whether the infinite delay of a full queue would count, with one more `numerator` there."""
    own = numerator > 0 or queue.numerator > 1e-13  # less is a rounding error
    return bool((params.own_finite and own) or (params.counts_latency and queue.others > 0))


@inlined
def limit_load(queue: Record, slack_ms: float, numerator: float) -> None:
    """Keep a queue from breaking, alone, the bound of an admitted chain that waits there."""
    least_spare = 1 / (wait_at(queue.spare) + (max(slack_ms, 0.0) + ROOM) / numerator)
    queue.limit = min(queue.limit, queue.spare - max(least_spare, 4 * TOLERANCE))


@inlined
def instances(kind: Record, mbps: float) -> int:
    """How many instances of a shared type it takes to carry `mbps`."""
    # No function carries as little as the threshold, so less is a rounding error.
    return max(ceil(float(mbps / kind.capacity) - TOLERANCE), 1) if mbps > 5e-7 else 0


# Latency terms, in ms. A chain also passes a switch once more than it has functions: `switch_ms`.


@inlined
def wait_at(spare: float) -> float:
    """The queueing delay for each unit of numerator: a kbit on a link, a core-ms on a server."""
    return 1 / spare if spare > 2 * TOLERANCE else FULL


@inlined
def wait_per_unit(queue: Record) -> float:
    return wait_at(queue.spare - queue.load)


@inlined
def hosting_ms(params: Record, server: Record) -> float:
    """What a function adds whatever the load: virtualization, and a pass through the switch."""
    return float(server.delay + params.switch_ms)


# Cost terms, in money.


@inlined
def resource_cost(server: Record, cpu: float, need: Record) -> float:
    stores = need.memory * server.memory_price + need.storage * server.storage_price
    return float(cpu * server.cpu_price + stores + need.license)


@inlined
def site_cost(server: Record) -> float:
    return 0.0 if server.paid else float(server.site)


@inlined
def bandwidth_cost(arc: Record, mbps: float) -> float:
    return float(mbps * arc.price)


# The objective. A *price* is in its units.


@inlined
def weigh(params: Record, money: float, latency_ms: float) -> float:
    return float(params.cost_weight * money + params.latency_weight * latency_ms)


@inlined
def price_sites(params: Record, servers: Array) -> None:
    for server in servers:
        server.opening = weigh(params, site_cost(server), 0.0) + asgari_site_price(params, server)


@inlined
def site_price(server: Record) -> float:
    """What one more function pays for opening the server."""
    return 0.0 if server.hosted else float(server.opening)


@inlined
def asgari_site_price(params: Record, server: Record) -> float:
    return 0.0 if server.paid else float(params.server_weight)


@inlined
def asgari_link_price(params: Record, utilisation: float, propagation: float) -> float:
    return float(params.utilisation_weight * utilisation + params.propagation_weight * propagation)


@inlined
def link_price(params: Record, arc: Record, mbps: float) -> float:
    """Of one crossing, without its latency."""
    price = mbps * (params.cost_weight * bandwidth_cost(arc, 1.0))
    return float(price + asgari_link_price(params, mbps * arc.share, arc.propagation))
