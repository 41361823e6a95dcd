"""Tries the roots of a chain with several sources, in order of their lower bounds.

The best entries and the best trunk, each alone on the network, are a lower bound for a root: a
queue's delay is convex, so together they never cost less. Mostly they fit together at just that
cost, which settles the root. If they meet on a link, or some source is late, each is placed again
beside the other. The root's bound then stays as it was, and may leave a gap.
"""

import heapq
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from placement.budget import GRACE_S
from placement.compiled import Array
from placement.model.chain import Chain, Placement
from placement.model.evaluator import score_chain
from placement.model.host_links import Path
from placement.model.occupancy import TOLERANCE, Occupancy
from placement.solvers.exact.problem import Easing
from placement.solvers.exact.routing import PRECISION
from placement.solvers.exact.search import Search, any_placement
from placement.solvers.fan_in.entries import Entries, Flow
from placement.solvers.fan_in.parts import bounded, entries_of, joined, trunk_of
from placement.solvers.interface import Task
from placement.solvers.kernels.layout import layout_of
from placement.solvers.kernels.terms import Weights

# Of a search for a part beside the other, which proves nothing.
_STEPS_BESIDE = 3
_ROOTS_PER_ITERATION = 4
_PATHS_KEPT = 10


def trunk_floors(occupancy: Occupancy, chain: Chain, weights: Weights, easing: Easing) -> Array:
    """By root, a lower bound on the trunk's weight. It is infinite at a node that cannot be one."""
    return Search(occupancy, trunk_of(chain, None), weights, easing).floors()


class FanIn:
    """Used as `exact`'s `Search` is. With an `easing`, any placement will do."""

    def __init__(self, task: Task, easing: Easing | None = None) -> None:
        self._task, self._chain, self._occupancy = task, task.chain, task.occupancy
        self._any_will_do, self._easing = easing is not None, easing or Easing()
        self._weights, self._deadline = Weights.of(task.objective), task.deadline
        self._bound_ms = None if self._easing.own_bound else task.chain.max_latency_ms
        self._shares = bool(task.chain.shared_types(task.network))
        self._best: Placement | None = None
        self._value = math.inf
        # The least bound of the roots that have been given up. Bounds leave out shared instances,
        # which is wrong on a server that draws less at its peak than when idle.
        unsound = self._shares and layout_of(task.occupancy).servers["cpu_price"].min() < 0
        self._unproven = -math.inf if unsound else math.inf
        self._opened = 0

        parts = task.occupancy, task.chain, self._weights, self._easing
        self._entries = Entries(*parts)
        cost, self._entering_ms = self._entries.least()
        self._floors = trunk_floors(*parts)
        bounds = np.where(
            self._entering_ms > (self._bound_ms or math.inf) + TOLERANCE,
            math.inf,
            cost + self._floors,
        )
        self._open = [
            (bounds.item(root), self._entering_ms.item(root), root, self._explore(root))
            for root in np.flatnonzero(bounds < math.inf).tolist()
        ]
        heapq.heapify(self._open)

    @property
    def found(self) -> bool:
        return self._best is not None

    @property
    def finished(self) -> bool:
        """Whether the placement is proven optimal, or it is proven that there is none."""
        return self.lower_bound >= self._cutoff

    @property
    def lower_bound(self) -> float:
        return min(self._value, self._unproven, self._open[0][0] if self._open else math.inf)

    @property
    def _cutoff(self) -> float:
        return self._value - PRECISION * abs(self._value) if self.found else math.inf

    def placement(self) -> Placement | None:
        return self._best

    def run(self, deadline: float, *, until_found: bool = False) -> None:
        """Stops at the first step that ends after `deadline` on `time.monotonic`."""
        self._deadline = deadline
        while self._open and self._open[0][0] < self._cutoff and not (until_found and self.found):
            bound, entering_ms, root, steps = heapq.heappop(self._open)
            try:
                raised = next(steps, math.inf)
            except TimeoutError:
                raised = -math.inf
            if raised == -math.inf:
                self._unproven = min(self._unproven, bound)
            elif raised < math.inf:
                heapq.heappush(self._open, (max(bound, raised), entering_ms, root, steps))
            if time.monotonic() >= deadline or self._task.close_enough(
                self._value, self.lower_bound
            ):
                return

    def _explore(self, root: int) -> Iterator[float]:
        """Yields the root's bound after each step, or -inf to give up. It ends once settled."""
        steps = self._task.iterations or math.inf
        self._opened += 1
        if self.found and self._opened > steps * _ROOTS_PER_ITERATION:
            yield -math.inf
        flow = self._entries.flow(root, self._deadline + GRACE_S)
        if flow is None:
            return
        if self.found:
            yield flow.cost + self._floors.item(root)
        name = self._task.network.nodes[root].name
        trunk = trunk_of(self._chain, name, self._entering_ms.item(root))
        search = self._search(trunk, self._cutoff - flow.cost)
        # Until something is found there is no cutoff, without which a bound rules nothing out.
        trial: Search | None = None
        placed: Placement | None = None
        while True:
            search.step(self._deadline)
            if not (search.found or search.finished or self.found or placed or self._any_will_do):
                trial = trial or any_placement(self._occupancy, trunk, self._weights, self._easing)
                trial.step(self._deadline)
                if trial.finished and not trial.found:
                    return
            latest = search.placement() or (trial.placement() if trial else None)
            if latest is not None and latest != placed:
                self._offer(flow.paths, placed := latest)
            if search.finished and not search.found:
                return
            steps -= 1
            bound = 0.0 if self._any_will_do else flow.cost + search.lower_bound
            if search.finished or not steps or (placed and self._any_will_do):
                break
            yield bound
        if self.found:
            yield bound
        if self._shares and not self._any_will_do:
            placed, least = self._place_sharing(trunk)
            if placed:
                self._offer(flow.paths, placed)
            yield bound if least is None else flow.cost + least
        if placed:
            self._reconcile(root, flow, placed)
        yield bound
        yield -math.inf

    def _search(self, part: Chain, cutoff: float, weights: Weights | None = None) -> Search:
        if self._any_will_do:
            return any_placement(self._occupancy, part, self._weights, self._easing)
        return Search(self._occupancy, part, weights or self._weights, self._easing, cutoff)

    def _place_sharing(self, trunk: Chain) -> tuple[Placement | None, float | None]:
        """`exact` does not see shared instances. Also gives a lower bound, if there is a proof."""
        from placement.solvers.kernels.k_paths import search_layers
        from placement.solvers.papers.exhaustive import try_everything

        task = replace(self._task, chains=(trunk,), iterations=_STEPS_BESIDE)
        tried = try_everything(task)
        if tried.optimal:
            value = task.added_objective(tried.placements) if tried.placements else math.inf
            return tried.placements.get(trunk.name), value
        answers = tried, search_layers(task, _PATHS_KEPT, virtual=False)
        found = (each.placements for each in answers if each.placements)
        best = min(found, key=task.added_objective, default=tried.placements)
        return best.get(trunk.name), None

    def _reconcile(self, root: int, flow: Flow, placed: Placement) -> None:
        """Place the entries beside the trunk, and the trunk beside the entries."""
        name = self._task.network.nodes[root].name
        self._enter_beside(root, placed)
        flows = [flow]
        if self._bound_ms and (quick := self._entries.flow(root, self._deadline, quickest=True)):
            flows += [quick] * (quick.paths != flow.paths)
        for each in flows:
            trunk = trunk_of(self._chain, name, max(each.latencies_ms))
            with self._occupancy.trying(entries_of(self._chain, name), joined(each.paths)):
                if self._shares and not self._any_will_do:
                    other = self._place_sharing(trunk)[0]
                else:
                    other = self._place(self._search(trunk, math.inf))
            if other is not None:
                self._offer(each.paths, other)
                if other != placed:
                    self._enter_beside(root, placed := other)

    def _enter_beside(self, root: int, placed: Placement) -> None:
        trunk = trunk_of(self._chain, self._task.network.nodes[root].name)
        with self._occupancy.trying(trunk, placed):
            entries = Entries(self._occupancy, self._chain, self._weights, self._easing)
            flow = entries.flow(root, self._deadline + GRACE_S)
            trunk_ms = score_chain(self._occupancy, trunk.name).latency_ms
            paths = flow and self._hurry(flow, trunk_ms)
        if paths:
            self._offer(paths, placed)

    def _hurry(self, flow: Flow, trunk_ms: float) -> list[Path] | None:
        """Give each source that is late its best path that is in time, beside the others."""
        chain, paths, count = self._chain, list(flow.paths), len(flow.paths)
        root, weights = paths[0][-1], self._weights
        weights = weights._replace(
            latency=weights.latency / count, propagation=weights.propagation / count
        )
        for index, latency_ms in enumerate(flow.latencies_ms):
            if self._bound_ms is None or latency_ms + trunk_ms <= self._bound_ms:
                continue
            if time.monotonic() > self._deadline:
                return None
            others = paths[:index] + paths[index + 1 :]
            rest = entries_of(chain, root, tuple(path[0] for path in others))
            # The trunk has counted the pass through the root's switch.
            spent_ms = trunk_ms - self._task.network.switch_delay_ms
            alone = bounded(entries_of(chain, root, paths[index][0]), self._bound_ms, spent_ms)
            with self._occupancy.trying(rest, joined(others)):
                quicker = self._place(self._search(alone, math.inf, weights))
            if quicker is None:
                return None
            paths[index] = quicker.segments[0]
        return paths

    def _place(self, search: Search) -> Placement | None:
        search.run(self._deadline, _STEPS_BESIDE, until_found=self._any_will_do)
        return search.placement()

    def _offer(self, entries: Sequence[Path], trunk: Placement) -> None:
        placement = joined(entries, trunk)
        if placement == self._best:
            return
        appraisal = self._task.appraise(self._chain, placement)
        value = 0.0 if self._any_will_do else appraisal.added_objective
        allowed = (self._easing.allows(each, self._chain) for each in appraisal.violations)
        if value < self._value and all(allowed):
            self._best, self._value = placement, value
