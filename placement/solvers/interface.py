"""What a solver is, what it is given and what it answers."""

import math
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, TypeVar

import numpy as np

from placement.budget import DEFAULT_TIME_LIMIT_S, GRACE_S
from placement.model.chain import Chain, Placement
from placement.model.evaluator import Appraisal, appraise
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from topologies.brief import brief
from topologies.network import Network
from topologies.reading.errors import InputError
from topologies.reading.schema import LARGEST_FIGURE, Schema

_RunT = TypeVar("_RunT", bound="Run")


class SolverError(RuntimeError):
    """A solver gave an answer that its checker rejects. That is a fault in the solver."""

    @classmethod
    def broke(cls, solver: str, violation: str) -> "SolverError":
        return cls(f"the solver {solver} broke a constraint: {violation}")


class MissingExtraError(RuntimeError):
    """A solver needs a package that is not installed by default."""

    def __init__(self, extra: str) -> None:
        from importlib.metadata import requires  # slow to import

        listed = (each.partition(";") for each in requires("sfclab") or ())
        wanted = [package.strip() for package, _, marker in listed if f'"{extra}"' in marker]
        command = shlex.join([sys.executable, "-m", "pip", "install", *wanted])
        super().__init__(f"sfclab's extra `{extra}` is not installed; run: {command}")


@dataclass(frozen=True)
class SolverOptions:
    """What the user chose. `settings` are the solver's own options, not yet checked."""

    time_limit_s: float = DEFAULT_TIME_LIMIT_S
    seed: int = 0
    iterations: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < self.time_limit_s <= LARGEST_FIGURE:
            raise InputError(
                "time limit", f"should be some seconds above 0, not {self.time_limit_s}"
            )
        if self.iterations is not None and not 1 <= self.iterations <= 10**9:
            raise InputError("iterations", f"should be from 1 to 10^9, not {self.iterations}")


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a solver of any problem may spend, and its options."""

    settings: Any  # an instance of the solver's `settings`
    deadline: float  # on the clock of `time.monotonic`
    seed: int = 0
    iterations: int | None = None

    @property
    def seconds_left(self) -> float:
        """Until the time limit, and 0 after it."""
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def overdue(self) -> bool:
        """Whether even a chain that has had no turn must go without."""
        return time.monotonic() > self.deadline + GRACE_S

    def generator(self) -> "np.random.Generator":
        """A new random generator, from the seed."""
        return np.random.default_rng(self.seed % 2**64)

    def rounds(self, default: int | None = None) -> Iterator[int]:
        """Counts from 0 until the time is up, or `iterations` (else `default`) are done."""
        most = self.iterations or default
        for number in count() if most is None else range(most):
            if not self.seconds_left:
                return
            yield number

    def share(self: _RunT, part: float) -> _RunT:
        """The same task, with that part of the time that is left."""
        return replace(self, deadline=time.monotonic() + part * self.seconds_left)


@dataclass(frozen=True)
class Task(Run):
    """What a solver is asked: to place `chains` beside those that are already admitted.

    Attributes:
        chains: One, unless the solver is `joint`. Their ends are nodes of `network`.
        occupancy: The load of the admitted chains. Leave it as it was.
        objective: How cost is weighed against latency.
        settings: The solver's options, as an instance of its `Settings`.
        seed: For its random choices; see `generator`.
        iterations: The most rounds that it may do, or None; see `rounds`.
        deadline: In seconds on the clock of `time.monotonic`; see `seconds_left`.
        gap: The optimality gap at which it may stop; see `close_enough`.
        threads: How many it may keep busy.
    """

    occupancy: Occupancy
    objective: Objective
    chains: tuple[Chain, ...]
    gap: float = 0.0
    threads: int = 1

    __repr__ = brief("chains", "seconds_left")

    @property
    def network(self) -> Network:
        """Its nodes, its links, and `graph` for networkx. A host with its own link is a node."""
        return self.occupancy.network

    @property
    def chain(self) -> Chain:
        """The only chain, for a solver that is not `joint`."""
        (chain,) = self.chains
        return chain

    def close_enough(self, value: float, lower_bound: float) -> bool:
        """Whether a `gap` was asked for, and the bound proves it of a placement's value."""
        return self.gap > 0 and value * (1 - self.gap) <= lower_bound and value < math.inf

    def appraise(self, chain: Chain, placement: Placement) -> Appraisal:
        """The `violations` and `added_objective` of one chain, beside the admitted ones."""
        return appraise(self.occupancy, self.objective, chain, placement)

    def added_objective(self, placements: Mapping[str, Placement]) -> float:
        """What some of the chains add together; infinite if they break a constraint."""
        total, added = 0.0, []
        for chain in self.chains:
            if chain.name in placements:
                placement = placements[chain.name]
                appraisal = appraise(self.occupancy, self.objective, chain, placement, admit=True)
                if appraisal.violations:
                    total = math.inf
                    break
                total += appraisal.added_objective
                added.append(chain.name)
        for name in added:
            self.occupancy.remove(name)
        return total


@dataclass(frozen=True)
class Answer:
    """A solver's `placements`, by chain name. A chain that has none is refused.

    `lower_bound` is on what any placement of as many of the task's chains adds to the objective.
    `optimal` says that no placement admits more, and that none of as many adds less.
    `most_admitted` is an upper bound on how many of the task's chains any placement admits.
    """

    placements: Mapping[str, Placement] = field(default_factory=dict)
    lower_bound: float | None = None
    optimal: bool = False
    most_admitted: int | None = None


class Settings(Schema):
    """The base of a solver's options: pydantic fields, each with a default and a description."""


@dataclass(frozen=True)
class Solver:
    """An algorithm, as the entry point group `sfclab.solvers` offers it.

    Attributes:
        solve: From a `Task` to an `Answer`. It raises `InputError` for a task that it cannot take.
        summary: One line for `sfclab solvers`.
        source: The paper that it is from.
        joint: Whether it is given a whole batch, and not one chain at a time.
        settings: A subclass of `Settings` whose fields are its options.
        iteration: What `--iterations` counts, if anything.
        warm_up: Is given a tiny task before any time limit starts, to compile or load things.
        several_sources: Whether it takes a chain whose `source` is a tuple of nodes.
    """

    solve: Callable[[Any], Any]  # from a `Task` to an `Answer`, or those of another problem
    summary: str = ""
    source: str = ""
    joint: bool = False
    settings: type[Settings] = Settings
    iteration: str | None = None
    warm_up: Callable[[Any], object] | None = None
    several_sources: bool = False
