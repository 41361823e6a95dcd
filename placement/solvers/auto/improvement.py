"""Improves a batch's placement in rounds, until it is proven optimal or the time is up.

A round anneals the servers, places a few chains again exactly, and raises the lower bound. Its size
is counted in work, so that a number of rounds gives the same answer on any machine. The clock only
cuts work short.

Rounds go in waves. A wave's annealing runs start from the same placement, and run side by side
with each other and with the bound. Given `iterations`, the waves do not depend on the number of
threads, and nor does the answer. Otherwise a wave is as wide as there are threads.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, islice

from placement.model.chain import Chain, Placement
from placement.model.footprint import demands
from placement.solvers import exact, fan_in
from placement.solvers.auto import annealing
from placement.solvers.auto.bound import LowerBound
from placement.solvers.auto.capacity import Capacity
from placement.solvers.auto.incumbent import Incumbent
from placement.solvers.auto.neighbourhoods import rebuild_some
from placement.solvers.fan_in.parts import stand_in
from placement.solvers.interface import Answer, Task
from placement.solvers.kernels.k_paths import search_layers
from placement.solvers.papers import milp
from placement.solvers.program.formulation import ThesisSettings, count_variables
from placement.threads import side_by_side
from topologies.reading.errors import InputError

# A batch is small if its integer program has at most this many variables.
_SMALL = 1500
_NODES_PER_ROUND = 1000
_FIRST_MOVES, _MOST_MOVES = 1000, 16000  # for each function
# Short runs do best when they start cool. The longest start anywhere up to the last figure.
_COOL, _WARM, _HOT = 0.015, 0.03, 0.3
# This share of the runs starts from the bound's servers, up to so warm and so lenient.
_SUGGESTED, _TEPID, _LENIENT = 0.6, 0.12, 0.02
_REBUILDS, _REBUILDS_ALONE = 10, 100
_BOUND_ROUNDS = 150
# Given `iterations`, the rounds in each wave. The last repeats.
_WAVES = (1, 1, 1, 1, 2, 4, 8)
# Each annealer has its own copy of the batch.
_WIDEST_WAVE = 32
# The first placement keeps about this many paths in all.
_FIRST_PATHS = 2_000_000

_Placements = dict[str, Placement]


class Improvement:
    def __init__(self, task: Task) -> None:
        self._asked, task = task, replace(task, gap=0.0)  # the gap is not for each chain
        self._task, self._rng = task, task.generator()
        self._cores = {
            chain.name: sum(demand.pro_rata().cpu for demand in demands(task.network, chain))
            for chain in task.chains
        }
        self._functions = sum(len(chain.functions) for chain in task.chains)
        self._by_size = sorted(task.chains, key=lambda chain: self._cores[chain.name])
        self._hopeless: set[str] = set()  # proven not to fit even alone
        self._alone: dict[str, Placement] = {}

        self._incumbent = self._construct(task.chains)
        if self._incumbent.refused():
            smallest_first = self._construct(self._by_size)
            self._incumbent = min(self._incumbent, smallest_first, key=lambda each: each.rank)
            self._try_alone(task.share(0.3))
        self._best, self._rank = dict(self._incumbent.placements), self._incumbent.rank
        self._bound, self._program_bound = LowerBound(task), 0.0
        self._most = Capacity(task).most_admitted(self._hopeless)
        self._annealers: list[annealing.Annealer] = []
        self._stopping = False
        self._several = [chain for chain in task.chains if isinstance(chain.source, tuple)]

    def run(self) -> Answer:
        task, rounds = self._task, self._task.rounds()
        for wave in count():
            numbers = list(islice(rounds, self._width(wave)))
            if not numbers or not (self._best or self._waiting()):
                break
            helped = [self._adopt(*each) for each in self._run_wave(wave, numbers)]
            times = _REBUILDS if any(helped) else _REBUILDS_ALONE
            self._rebuild(times * (len(numbers) if task.iterations else 1))
            if self._proven() or self._close_enough():
                break
            if wave == 0 and count_variables(task) <= _SMALL:
                if proof := self._program():
                    return proof
                if self._close_enough():
                    break
        return Answer(self._best, self._lower_bound() or None, self._proven(), self._most)

    def _width(self, wave: int) -> int:
        if self._task.iterations or not wave:
            return _WAVES[min(wave, len(_WAVES) - 1)]
        return min(max(self._task.threads - (not self._bound.idle), 1), _WIDEST_WAVE)

    def _run_wave(self, wave: int, numbers: list[int]) -> list[tuple[_Placements, _Placements]]:
        """Raises the bound. Returns what each annealing run started from, and ended with."""
        task, runs = self._task, self._annealing_runs(wave, numbers)
        ended: dict[int, _Placements] = {}
        goal = len(self._best), self._rank[1]

        def stop() -> bool:
            # When the bound gets there is a matter of timing, which `iterations` rules out.
            return self._stopping or (not task.iterations and self._close_enough())

        def anneal(position: int) -> None:
            ended[position] = runs[position][1](stop)

        def raise_bound() -> None:
            if task.iterations:
                self._bound.improve(task.share(0.5), *goal, _BOUND_ROUNDS * len(numbers), stop)
            elif wave and 0 < len(runs) < task.threads:  # on a thread of its own, it delays nothing
                self._bound.improve(task, *goal, 10**9, lambda: len(ended) == len(runs) or stop())
            else:
                turn = task.share(0.5 if self._bound.value is None else 0.3)
                self._bound.improve(turn, *goal, _BOUND_ROUNDS, stop)

        def abandon() -> None:
            self._stopping = True

        jobs: list[Callable[[], None]] = [raise_bound]
        jobs += [partial(anneal, position) for position in range(len(runs))]
        side_by_side(jobs, task.threads, abandon)
        return [] if stop() else [(start, ended[at]) for at, (start, _) in enumerate(runs)]

    def _construct(self, order: Sequence[Chain]) -> Incumbent:
        incumbent, task = Incumbent(self._task), self._task
        k = min(_FIRST_PATHS // (self._functions * len(task.network.nodes) + 1) + 1, 10)
        for position, chain in enumerate(order):
            if position and task.overdue:
                break
            incumbent.insert_quickly(chain, k)
        return incumbent

    def _try_alone(self, task: Task) -> None:
        for chain in self._by_size:
            if chain.name in self._incumbent.placements or not task.seconds_left:
                continue
            turn = replace(task, chains=(chain,), iterations=20)
            if isinstance(chain.source, tuple):
                answer = fan_in.solve(turn)
                if answer.optimal and not answer.placements:
                    self._hopeless.add(chain.name)
                self._alone |= answer.placements
                continue
            answer = search_layers(turn, 1, virtual=False)
            if not answer.placements and not chain.shared_types(task.network):
                answer = exact.solve(turn)
                if answer.optimal and not answer.placements:
                    self._hopeless.add(chain.name)
            self._alone |= answer.placements

    def _waiting(self) -> list[Chain]:
        """The refused chains that might yet get in, the smallest first."""
        placed = self._incumbent.placements
        return [c for c in self._by_size if c.name not in placed and c.name not in self._hopeless]

    def _lower_bound(self) -> float:
        return max(self._bound.value or 0.0, self._program_bound)

    def _proven(self) -> bool:
        tight = self._lower_bound() >= self._rank[1] * (1 - milp.PRECISION)
        return tight and len(self._best) == self._most

    def _close_enough(self) -> bool:
        """No chain is given up for the gap's sake, unless it is proven that some must be."""
        overloaded = self._most < len(self._task.chains) - len(self._hopeless)
        enough = len(self._best) >= self._most * (1 - self._asked.gap * overloaded)
        return enough and self._asked.close_enough(self._rank[1], self._lower_bound())

    def _consider(self, incumbent: Incumbent) -> None:
        if incumbent.rank < (self._rank[0], self._rank[1] * (1 - 1e-12)):
            self._incumbent = incumbent
            self._best, self._rank = dict(incumbent.placements), incumbent.rank

    def _annealing_runs(
        self, wave: int, numbers: list[int]
    ) -> list[tuple[_Placements, Callable[..., _Placements]]]:
        """Each one's start, and a call that draws on nothing that the others change."""
        task, rng, annealers = self._task, self._rng, self._annealers
        if len(task.network.nodes) > annealing.MOST_NODES or not (self._best or self._alone):
            return []
        if self._several:
            annealers.clear()  # their stand-ins go out of date
        moves = min(_FIRST_MOVES * 2 ** min(wave, 20), _MOST_MOVES) * self._functions
        hottest = max(_HOT * moves / (_MOST_MOVES * self._functions + 1), _WARM)
        runs: list[tuple[_Placements, Callable[..., _Placements]]] = []
        for position, number in enumerate(numbers):
            if position == len(annealers):
                if not task.seconds_left:
                    break
                like = annealers[0] if annealers else None
                annealers.append(annealing.Annealer(self._for_annealing(), rng, like))
            start = self._incumbent.placements | (self._newcomers() if number % 2 else {})
            heat = _COOL * (hottest / _COOL) ** rng.random()
            strictness = 1.0
            if wave > 1 and rng.random() < _SUGGESTED and (suggested := self._bound.suggestions()):
                start |= {name: suggested[name] for name in start if name in suggested}
                heat, strictness = (
                    _WARM * (_TEPID / _WARM) ** rng.random(),
                    _LENIENT ** rng.random(),
                )
            runs.append((start, partial(annealers[position].run, start, moves, heat, strictness)))
        return runs

    def _adopt(self, start: _Placements, placements: _Placements) -> bool:
        """Returns whether the run came near the best. It cannot see narrow links, so may not."""
        task = self._task
        if not task.seconds_left:
            return False
        hosts = {
            c.name: placements.pop(c.name).nodes for c in self._several if c.name in placements
        }
        incumbent = Incumbent(task, placements)
        for chain in self._several:
            if chain.name in hosts and task.seconds_left:
                incumbent.insert_at(chain, hosts[chain.name])
        for chain in incumbent.refused():
            if chain.name in start and task.seconds_left:
                incumbent.insert_quickly(chain, 3)
        self._consider(incumbent)
        return incumbent.rank <= (self._rank[0], self._rank[1] * 1.03)

    def _for_annealing(self) -> Task:
        """It knows only chains with one source, so each other has a stand-in."""
        task, known = self._task, self._alone | self._incumbent.placements
        chains = (
            chain if isinstance(chain.source, str) else stand_in(task.network, chain, known[name])
            for chain in task.chains
            if (name := chain.name) in known or isinstance(chain.source, str)
        )
        return replace(task, chains=tuple(chains))

    def _newcomers(self) -> dict[str, Placement]:
        """Some waiting chains, each where it would be alone, for the annealer to squeeze in."""
        occupancy, nodes = self._incumbent.task.occupancy, len(self._task.network.nodes)
        free = (occupancy.capacity - occupancy.load)[:nodes].sum() * self._rng.random() ** 2
        newcomers: dict[str, Placement] = {}
        for chain in self._waiting():
            free -= self._cores[chain.name]
            if newcomers and free < 0:
                break
            if chain.name in self._alone:
                newcomers[chain.name] = self._alone[chain.name]
        return newcomers

    def _rebuild(self, times: int) -> None:
        """A change may leave the incumbent a little worse, to leave a local optimum."""
        turn = self._task if self._task.iterations else self._task.share(0.15)
        for _ in range(times):
            if not turn.seconds_left or self._close_enough():
                return
            leeway = 0.1 * self._rng.random() ** 2 / max(len(self._best), 1) ** 2
            ceiling = max(self._incumbent.value, self._rank[1] * (1 + leeway))
            rebuild_some(self._incumbent, self._waiting(), ceiling, self._rng)
            self._consider(self._incumbent)

    def _program(self) -> Answer | None:
        """The integer program's answer, if it is a proof."""
        task = self._asked.share(0.6)
        task = replace(task, iterations=task.iterations and task.iterations * _NODES_PER_ROUND)
        try:
            answer = milp.optimise(task, ThesisSettings(), self._best)
        except InputError:  # too many shared instances
            return None
        self._consider(Incumbent(self._task, answer.placements))
        self._program_bound = answer.lower_bound or 0.0
        return answer if answer.optimal else None
