"""A batch's lower bound, raised a few rounds at a time by the method that suits its size."""

import math
from collections.abc import Callable, Iterator

from placement.model.chain import Placement
from placement.solvers.auto.branching import Branching
from placement.solvers.auto.core_prices import CorePrices
from placement.solvers.auto.relaxed_batch import Progress, RelaxedBatch
from placement.solvers.interface import Task

# Past this many functions times nodes, the multipliers are for servers, and not for each function.
_MOST_MULTIPLIERS = 100_000
# Past this many, its tables would take over half a gigabyte, and there is no bound.
_MOST_PAIRS = 15_000_000


class LowerBound:
    """`value` holds for every placement of at least `admitted` chains. Both only ever rise."""

    def __init__(self, task: Task) -> None:
        self.idle = False  # whether more rounds would gain nothing, as things stand
        self._task, self._progress = task, Progress()
        self._work = self._search()

    @property
    def value(self) -> float | None:
        return None if self._progress.bound == -math.inf else self._progress.bound

    def suggestions(self) -> dict[str, Placement]:
        """The relaxation's servers for the chains whose rules it keeps. They may be overloaded."""
        hosts, names = self._progress.hosts, list(self._task.network.node_index)
        if hosts is None:
            return {}
        suggested, first = {}, 0
        for chain in self._task.chains:
            nodes, first = hosts[first : first + len(chain.functions)], first + len(chain.functions)
            plain = isinstance(chain.source, str) and not chain.together and not chain.apart
            if plain and (nodes >= 0).all():
                suggested[chain.name] = Placement(tuple(names[node] for node in nodes), ())
        return suggested

    def improve(
        self,
        turn: Task,
        admitted: int,
        target: float,
        rounds: int,
        stop: Callable[[], bool] = lambda: False,
    ) -> None:
        """Take some rounds, within `turn`'s time. `admitted` chains were placed for `target`."""
        self._progress.admitted, self._progress.target = admitted, target
        while admitted and turn.seconds_left and rounds > 0 and not stop():
            done = next(self._work, None)
            self.idle = done is None or self._progress.bound >= target
            if done is None or (done and self.idle):
                return
            rounds -= done

    def _search(self) -> Iterator[int]:
        """Yields after each short piece of work, with how many rounds that completes."""
        task = self._task
        pairs = sum(len(chain.functions) for chain in task.chains) * len(task.network.nodes)
        if pairs > _MOST_PAIRS:
            return
        small = pairs <= _MOST_MULTIPLIERS
        batch = RelaxedBatch(task, knapsacks=small)
        if batch.state.servers["cpu_price"].min() < 0:
            return  # a further instance or chain could then lower the objective
        yield from batch.prepare()
        yield from (Branching if small else CorePrices)(batch, self._progress).search()
