"""Admits chains one at a time, for offline placement and for the controller alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from placement.budget import DEFAULT_TIME_LIMIT_S
from placement.chain import Chain, Placement
from placement.evaluator import added_objective, check_addition, evaluate
from placement.objective import Objective
from placement.occupancy import Occupancy
from placement.result import Result, gap
from placement.scenario import Scenario, load_scenario
from placement.solvers import find_solver
from placement.solvers.interface import Refusal, SolverOptions


class SolverError(RuntimeError):
    """A solver gave an answer that the evaluator rejects. That is a fault in the solver."""


@dataclass(frozen=True)
class Decision:
    """A checked placement, and how good it is given the chains that were admitted before it."""

    placement: Placement
    added_objective: float
    lower_bound: float | None
    optimal: bool

    @property
    def gap(self) -> float | None:
        """The most that a better placement could save, as a share of `added_objective`."""
        return gap(self.added_objective, self.lower_bound)


def decide(
    occupancy: Occupancy, objective: Objective, chain: Chain, solver: str, options: SolverOptions
) -> Decision | Refusal:
    """Place one chain beside those in `occupancy`, which is left as it was."""
    answer = find_solver(solver)(occupancy, objective, chain, options)
    if isinstance(answer, Refusal):
        return answer
    violations = check_addition(occupancy, objective, chain, answer.placement)
    if violations:
        raise SolverError(f"the solver {solver} broke a constraint: {violations[0].message}")
    added = added_objective(occupancy, objective, chain, answer.placement)
    lower_bound = added if answer.optimal else answer.lower_bound
    if lower_bound is not None:
        lower_bound = min(lower_bound, added)
    return Decision(answer.placement, added, lower_bound, answer.optimal)


@cache
def warm_up(solver: str) -> None:
    """Have the solver compile or load its kernels now, and not in a real chain's time."""
    chain = {
        "name": "c",
        "source": "A",
        "destination": "A",
        "bandwidth_mbps": 1,
        "functions": ["f"],
    }
    scenario = load_scenario(
        {
            "network": {"nodes": [{"name": "A", "server": {"cpu": 2}}]},
            "chains": [chain],
            "objective": {"cost_scale": 1, "latency_scale_ms": 1},
        }
    )
    decide(
        Occupancy(scenario.network), scenario.objective, scenario.chains[0], solver, SolverOptions()
    )


def place(
    scenario: Scenario,
    solver: str = "auto",
    *,
    seed: int = 0,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    on_chain: Callable[[], None] = lambda: None,
) -> Result:
    """Place a scenario's chains in their order. `time_limit_s` is for all of them together.

    `on_chain` is called after each chain.
    """
    SolverOptions(time_limit_s, seed)  # refuses a bad limit, before it is shared out
    warm_up(solver)
    occupancy = Occupancy(scenario.network)
    decisions: dict[str, Decision] = {}
    refusals: dict[str, Refusal] = {}
    left_s = time_limit_s
    for position, chain in enumerate(scenario.chains):
        # Most chains need far less than an even share, so a hard one may take several.
        share_s = left_s / (1 + (len(scenario.chains) - position - 1) / 4)
        started = time.monotonic()
        outcome = decide(occupancy, scenario.objective, chain, solver, SolverOptions(share_s, seed))
        left_s = max(left_s - (time.monotonic() - started), 1e-3)
        if isinstance(outcome, Refusal):
            refusals[chain.name] = outcome
        else:
            decisions[chain.name] = outcome
            occupancy.add(chain, outcome.placement)
        on_chain()
    return summarise(scenario, solver, decisions, refusals)


def summarise(
    scenario: Scenario, solver: str, decisions: dict[str, Decision], refusals: dict[str, Refusal]
) -> Result:
    """Score the chains together. Each being optimal in its turn proves nothing about several."""
    placements = {name: decision.placement for name, decision in decisions.items()}
    evaluation = evaluate(scenario, placements)
    if evaluation.violations:
        raise SolverError(f"the placements break a constraint: {evaluation.violations[0].message}")
    optimal, lower_bound = not scenario.chains, None
    if len(scenario.chains) == 1 and decisions:
        (only,) = decisions.values()
        optimal, lower_bound = only.optimal, only.lower_bound
    return Result(
        scenario=scenario,
        solver=solver,
        status="optimal" if optimal else "feasible" if decisions else "infeasible",
        lower_bound=evaluation.objective if optimal else lower_bound,
        placements=placements,
        refusals=refusals,
        evaluation=evaluation,
    )
