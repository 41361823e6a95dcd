"""Which chain is admitted, where its functions run, and where its segments flow.

These are equations 17 to 26 of Khoshkholghi et al. (2020), and 3.4 to 3.10 of Ikhelef (2024). Every
queue costs here what it would with one user, which is a lower bound; `queueing` adds the rest.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from pydantic import Field

from placement.compiled import Array, record_type
from placement.model.chain import Placement
from placement.model.occupancy import TOLERANCE
from placement.solvers.interface import Settings, Task
from placement.solvers.kernels.arrays import new_state
from placement.solvers.program.highs import Program
from topologies.reading.errors import InputError

MOST_VARIABLES = 300_000
# A queue's delay is at most this many times its delay when idle, as far as the program knows.
MOST_INFLATION = 1e4

# A column that loads a queue, or waits there. `chain` is -1 for a shared instance. `inflation` is
# the queue's delay with this user alone, as a multiple of its delay with none. `share` is how
# much of its wait counts in its chain's latency, which is a mean over the sources.
_USE = record_type("queue column chain", "load numerator memory storage share inflation")
# A path. One of several sources' first segments has a latency row to itself, which is its `chain`.
_PATH = record_type("chain symmetric", "mbps share")


class ThesisSettings(Settings):
    ordered: bool = Field(default=False, description="Each function on a later node than the last")
    one_link: bool = Field(default=False, description="A segment crosses at most one link")

    @property
    def restricted(self) -> bool:
        """Whether a proof for the program is none for the model."""
        return self.ordered or self.one_link


def count_variables(task: Task) -> int:
    functions = sum(len(chain.functions) for chain in task.chains)
    sources = sum(chain.count_sources(task.network) for chain in task.chains)
    crossings = (functions + sources) * 2 * len(task.network.links)
    return functions * len(task.network.nodes) + crossings


def require_small(task: Task) -> None:
    if (count := count_variables(task)) > MOST_VARIABLES:
        raise InputError(
            "solver",
            f"the integer program would have {count:,} variables, and the limit is "
            f"{MOST_VARIABLES:,}; use auto",
        )


class Formulation:
    """Without capacities: see `limit_capacity`."""

    def __init__(self, task: Task, settings: ThesisSettings) -> None:
        require_small(task)
        self.task, self.state = task, new_state(task)
        self.program = program = Program(task.seed)
        chains, servers = self.state.chains, self.state.servers
        objective = task.objective
        switching_ms = task.network.switch_delay_ms * (chains["end"] - chains["first"] + 1)
        self.admitted = program.columns(objective.latency_weight * switching_ms)
        sites = objective.cost_weight * servers["site"] + objective.server_weight
        self.opened = program.columns(sites * (1 - servers["paid"]))
        self.latency_rows = program.rows(upper=chains["max_latency"] + TOLERANCE / 2)
        program.put(self.latency_rows, self.admitted, switching_ms)
        self._bounds_ms = chains["max_latency"]  # by latency row
        self._branches: dict[int, range] = {}  # by chain, their rows in `flows`

        self._uses: list[Array] = []
        self.hosts = self._hosts()  # [function, node]
        self.flows = self._flows()  # [segment, and then branch; arc]
        self._instances()
        uses = np.concatenate(self._uses)
        self.uses = uses[program.upper[uses["column"]] > 0]
        self._affinity()
        if settings.one_link:
            program.put(program.rows(upper=np.ones((len(self.flows), 1))), self.flows)
        if settings.ordered:
            self._order()

    def _hosts(self) -> Array:
        state, program = self.state, self.program
        functions, servers = state.functions[:, np.newaxis], state.servers
        nodes = np.arange(len(servers))
        cost = self._resources(functions) + self.task.objective.latency_weight * servers["delay"]
        hosts = program.columns(np.where(state.allowed, cost, np.inf))
        chain, stores = functions["chain"], (functions["memory"], functions["storage"])
        self._use(nodes, hosts, chain, functions["cpu"], functions["work"], *stores)
        program.put(self.latency_rows[chain], hosts, servers["delay"])

        one_host = program.rows(np.zeros(chain.shape), 0)
        program.put(one_host, hosts)
        program.put(one_host, self.admitted[chain], -1)
        in_use = program.rows(upper=np.zeros(hosts.shape))
        program.put(in_use, hosts)
        program.put(in_use, self.opened, -1)
        limited = servers["free_functions"] < math.inf
        program.put(program.rows(upper=servers["free_functions"][limited]), hosts[:, limited])
        return hosts

    def _resources(self, demands: Array) -> Array:
        """By node: the weighted price of a function or instance, or infinity if it cannot fit."""
        servers = self.state.servers
        money, fits = demands["license"], True
        for store in ("cpu", "memory", "storage"):
            money = money + demands[store] * servers[f"{store}_price"]
        for store in ("memory", "storage"):
            fits = fits & (demands[store] <= servers[f"free_{store}"] + TOLERANCE)
        return np.where(fits, self.task.objective.cost_weight * money, np.inf)

    def _paths(self) -> Array:
        """A PATH for each segment and branch. A chain's latency row gets its slowest entry."""
        state, program = self.state, self.program
        paths = np.ones(len(state.segments), _PATH)
        paths["chain"], paths["mbps"] = state.segments["chain"], state.segments["mbps"]
        paths["symmetric"] = state.chains["symmetric"][paths["chain"]]
        for number, chain in enumerate(self.task.chains):
            if isinstance(chain.source, str):
                continue
            count, first = len(chain.source), state.chains["first"][number] + number
            bound_ms = chain.max_latency_ms
            slowest_ms = program.columns(0, bound_ms + TOLERANCE if bound_ms else 0, integer=False)
            rows = program.rows(upper=np.full(count, 0 if bound_ms else math.inf))
            program.put(rows, slowest_ms, -1)
            program.put(self.latency_rows[number], slowest_ms)
            entries = np.array(
                [(0, chain.symmetric, chain.segment_mbps[0], 1 / count)] * count, _PATH
            )
            entries["chain"] = len(self.latency_rows) + np.arange(count)
            self.latency_rows = np.append(self.latency_rows, rows)
            self._bounds_ms = np.append(self._bounds_ms, [self._bounds_ms[number]] * count)
            self._branches[number] = range(len(paths), len(paths) + count - 1)
            paths[first] = entries[0]
            paths = np.append(paths, entries[1:])
        return paths

    def _flows(self) -> Array:
        state, program, objective = self.state, self.program, self.task.objective
        arcs, paths = state.arcs, self._paths()[:, np.newaxis]
        chain, mbps, share = paths["chain"], paths["mbps"], paths["share"]
        back_mbps, back = mbps * paths["symmetric"], arcs["queue"][arcs["twin"]]
        per_mbps = objective.cost_weight * arcs["price"]
        per_mbps += objective.utilisation_weight * arcs["share"]
        flows = program.columns(
            (mbps + back_mbps) * per_mbps
            + objective.latency_weight * arcs["delay"] * share
            + objective.propagation_weight * arcs["propagation"] * share
        )
        kbit = self.task.network.queued_kbit
        if self.task.network.duplex == "shared":
            self._use(back, flows, chain, mbps + back_mbps, kbit, 0, 0, share)
        else:
            self._use(arcs["queue"], flows, chain, mbps, kbit, 0, 0, share)
            self._use(back, flows, chain, back_mbps, 0)
        program.put(self.latency_rows[chain], flows, arcs["delay"])

        balance = program.rows(np.zeros((len(flows), len(state.servers))), 0)
        program.put(balance[:, arcs["tail"]], flows)
        program.put(balance[:, arcs["head"]], flows, -1)
        entering = np.arange(len(state.functions)) + state.functions["chain"]
        program.put(balance[entering], self.hosts)
        program.put(balance[entering + 1], self.hosts, -1)
        chains, numbers = state.chains, np.arange(len(state.chains))
        program.put(balance[chains["first"] + numbers, chains["source"]], self.admitted, -1)
        program.put(balance[chains["end"] + numbers, chains["target"]], self.admitted)
        for number, rows in self._branches.items():
            first, end, _, target, *_ = chains[number].tolist()
            sources = [self.task.network.node_index[s] for s in self.task.chains[number].source]
            program.put(balance[rows, sources[1:]], self.admitted[number], -1)
            if first < end:
                program.put(balance[rows], self.hosts[first])
            else:
                program.put(balance[rows, target], self.admitted[number])
        return flows

    def _instances(self) -> None:
        """A column for each further instance of a shared type that a server could need."""
        state, program = self.state, self.program
        nodes = np.arange(len(state.servers))
        for number in np.unique(state.functions["kind"][state.functions["kind"] >= 0]):
            kind, users = state.kinds[number], state.functions["kind"] == number
            shares = state.functions["mbps"][users, np.newaxis] / kind["capacity"]
            pooled = state.pools[number] / kind["capacity"]
            running = np.maximum(np.ceil(pooled - TOLERANCE), pooled > 0)
            most = shares.sum() + 1
            if kind["cpu"]:
                most = min(most, state.queues["spare"][nodes].max() / kind["cpu"] + 1)
            if most * len(nodes) > MOST_VARIABLES:
                cause = "the integer program would have too many shared instances; use auto"
                raise InputError("solver", cause)
            more = program.columns(np.tile(self._resources(kind), (int(most), 1)))
            self._use(nodes, more, -1, kind["cpu"], 0, kind["memory"], kind["storage"])
            enough = program.rows(upper=running - pooled + TOLERANCE)
            program.put(enough, self.hosts[users], shares)
            program.put(enough, more, -1)
            started = program.rows(upper=np.broadcast_to(running, self.hosts[users].shape))
            program.put(started, self.hosts[users])
            program.put(started, more[0], -1)
            in_order = program.rows(upper=np.zeros(more[1:].shape))
            program.put(in_order, more[1:])
            program.put(in_order, more[:-1], -1)

    def _use(self, *fields: Array | float) -> None:
        """Record uses, by _USE's fields, bar those that do not fit alone, and price the rest."""
        program, objective = self.program, self.task.objective
        columns = np.broadcast_arrays(*fields)
        uses = np.zeros(columns[0].size, _USE)
        uses["share"] = 1
        for name, values in zip(_USE.names or (), columns, strict=False):
            uses[name] = values.ravel()
        uses = uses[(uses["load"] + uses["numerator"] + uses["memory"] + uses["storage"]) > 0]
        spare = self.state.queues["spare"][uses["queue"]]
        left = spare - uses["load"]
        unfit = (left < -TOLERANCE) | ((left <= TOLERANCE) & self.needs_room(uses))
        program.upper[uses["column"][unfit]] = 0
        uses["inflation"] = np.clip(spare / np.maximum(left, 1e-30), 1, MOST_INFLATION)
        wait_ms = uses["numerator"] * uses["inflation"] / np.maximum(spare, TOLERANCE)
        weights = objective.latency_weight * uses["share"]
        program.cost[uses["column"]] += np.where(unfit, 0, weights * wait_ms)
        program.put(self.latency_rows[uses["chain"]], uses["column"], wait_ms * self.bounded(uses))
        self._uses.append(uses)

    def bounded(self, uses: Array) -> Array:
        return (uses["numerator"] > 0) & (self._bounds_ms[uses["chain"]] < math.inf)

    def needs_room(self, uses: Array) -> Array:
        """Whether each use is barred from a queue that is exactly full."""
        return self.bounded(uses) | ((uses["numerator"] > 0) & self.task.objective.counts_latency)

    def _affinity(self) -> None:
        zeros = np.zeros(len(self.state.servers))
        for chain, first in zip(self.task.chains, self.state.chains["first"], strict=True):
            for pair in chain.pairs(chain.together):
                hosts = self.hosts[first + np.array(pair)]
                self.program.put(self.program.rows(zeros, 0), hosts, [[1], [-1]])
            for pair in chain.pairs(chain.apart):
                hosts = self.hosts[first + np.array(pair)]
                self.program.put(self.program.rows(upper=zeros + 1), hosts)

    def _order(self) -> None:
        """Section 3.2.5 of the thesis, with the next function's index that it lacks."""
        chain = self.state.functions["chain"]
        followed = np.flatnonzero(chain[:-1] == chain[1:])
        here, later = np.triu_indices(len(self.state.servers), 1)
        rows = self.program.rows(upper=np.zeros(self.hosts[followed].shape))
        self.program.put(rows, self.hosts[followed])
        self.program.put(rows[:, here], self.hosts[followed + 1][:, later], -1)

    def limit_capacity(self) -> None:
        state, program, uses = self.state, self.program, self.uses
        nodes, spare = len(state.servers), state.queues["spare"]
        rows = program.rows(upper=np.where(np.arange(len(spare)) < nodes, 0, spare) + TOLERANCE)
        program.put(rows[uses["queue"]], uses["column"], uses["load"])
        program.put(rows[:nodes], self.opened, -spare[:nodes])
        uses = uses[uses["queue"] < nodes]
        for store in ("memory", "storage"):
            rows = program.rows(upper=state.servers[f"free_{store}"] + TOLERANCE)
            program.put(rows[uses["queue"]], uses["column"], uses[store])

    def placements(self, values: Array) -> dict[str, Placement]:
        """A flow may hold a useless cycle, so take the path of fewest links within it."""
        import networkx as nx

        index, placements = self.task.network.node_index, {}
        names = list(index)
        for number in np.flatnonzero(values[self.admitted] > 0.5).tolist():
            first, end, source, target, *_ = self.state.chains[number].tolist()
            hosts = values[self.hosts[first:end]].argmax(axis=1).tolist()
            chain, stops, paths = self.task.chains[number], [source, *hosts, target], []
            others = () if isinstance(chain.source, str) else chain.source[1:]
            joins = [*pairwise(stops), *((index[other], stops[1]) for other in others)]
            for row, ends in zip(self._rows(number), joins, strict=True):
                arcs = self.state.arcs[values[self.flows[row]] > 0.5]
                graph = nx.DiGraph(arcs[["tail", "head"]].tolist())
                graph.add_nodes_from(ends)
                paths.append(tuple(names[node] for node in nx.shortest_path(graph, *ends)))
            nodes, count = tuple(names[host] for host in hosts), len(hosts) + 1
            placements[chain.name] = Placement(nodes, tuple(paths[:count]), tuple(paths[count:]))
        return placements

    def _rows(self, number: int) -> list[int]:
        """Those of `flows` for a chain's `paths`."""
        first, end, *_ = self.state.chains[number].tolist()
        return [*range(first + number, end + number + 1), *self._branches.get(number, ())]

    def columns_of(self, placements: Mapping[str, Placement]) -> Array:
        """Those of `admitted`, `hosts` and `flows` that are 1."""
        index, first_arc = self.task.network.node_index, self.state.first_arc
        heads, columns = self.state.arcs["head"].tolist(), []
        for number, chain in enumerate(self.task.chains):
            if chain.name not in placements:
                continue
            first, placement = self.state.chains["first"][number], placements[chain.name]
            columns.append(self.admitted[number])
            columns += [self.hosts[f, index[node]] for f, node in enumerate(placement.nodes, first)]
            for row, path in zip(self._rows(number), placement.paths, strict=True):
                arcs = [heads.index(index[b], first_arc[index[a]]) for a, b in pairwise(path)]
                columns += self.flows[row, arcs].tolist()
        return np.array(columns, int)

    def as_start(self, placements: Mapping[str, Placement]) -> tuple[Array, Array]:
        columns = np.concatenate([self.admitted, self.hosts.ravel(), self.flows.ravel()])
        return columns, np.isin(columns, self.columns_of(placements))

    def exclude(self, placements: Mapping[str, Placement]) -> None:
        """Cut off just this answer, and the same one with cycles added."""
        ones = self.columns_of(placements)
        row = self.program.rows(upper=len(ones) - 1)
        self.program.put(row, ones)
        self.program.put(row, np.setdiff1d(self.admitted, ones), -1)
