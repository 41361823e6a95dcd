"""Places many chains: together, or in their order if the solver takes one."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from placement.admission import (
    LEAST_EXPLAINING_S,
    MOST_EXPLAINING_S,
    Decision,
    ask,
    conclude,
    explain,
    new_task,
    propose,
    refusal_for,
)
from placement.budget import DEFAULT_TIME_LIMIT_S
from placement.model.chain import Chain, Placement
from placement.model.evaluator import evaluate
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.model.result import Result
from placement.model.scenario import Scenario
from placement.solvers import SOLVERS
from placement.solvers.interface import Answer, SolverError, SolverOptions, Task
from placement.solvers.proofs import checked_bound
from placement.threads import thread_count
from placement.warm_up import warm_up
from topologies.reading.errors import InputError

# Of `auto`, for a request that someone waits for. Later rounds gain little.
_QUICK_ROUNDS = 5


def place(
    scenario: Scenario,
    solver: str = "auto",
    *,
    seed: int = 0,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    gap: float = 0.0,
    threads: int | None = None,
    on_chain: Callable[[], None] = lambda: None,
) -> Result:
    """Admit as many of a scenario's chains as the solver can, at the least objective.

    Args:
        scenario: From `load_scenario`.
        solver: A name from `sfclab solvers`.
        seed: Decides the solver's random choices.
        time_limit_s: Seconds, for all the chains together.
        iterations: Ends a heuristic after so many rounds, which with `seed` makes it repeatable.
        options: The solver's own, by name.
        gap: Stop as soon as the optimality gap is proven to be at most this; 0.01 is 1%.
        threads: For `auto` on a batch. The default is one for each core, and one in all in a
            process that `multiprocessing` started.
        on_chain: Called once for each chain, when it is settled.

    >>> scenario = sfclab.load_scenario(sfclab.generate("khoshkholghi", chains=1, functions=4))
    >>> result = sfclab.place(scenario)
    >>> result.status, result.gap, len(result.placements)
    ('optimal', 0.0, 1)
    """
    chosen = SolverOptions(time_limit_s, seed, iterations, options or {})
    SOLVERS.settings(solver, chosen.settings)
    if not 0 <= gap < 1:
        raise InputError("gap", f"should be at least 0 and below 1, as 0.01 is for 1%, not {gap}")
    threads = thread_count(threads)
    together = SOLVERS.find(solver).joint and len(scenario.chains) > 1
    warm_up(solver, scenario, batch=True)
    occupancy = Occupancy(scenario.network)
    task = new_task(occupancy, scenario.objective, scenario.chains, solver, chosen, gap, threads)
    if len(scenario.chains) == 1:
        result = _alone(scenario, solver, task)
    elif together:
        result = _together(scenario, solver, task, time_limit_s)
    else:
        return _in_turn(scenario, solver, task, on_chain)
    for _ in scenario.chains:
        on_chain()
    return result


def place_beside(
    occupancy: Occupancy,
    objective: Objective,
    chains: tuple[Chain, ...],
    solver: str,
    options: SolverOptions,
) -> Mapping[str, Placement]:
    """A joint solver's placements, unchecked, beside the chains in `occupancy`.

    There are none if the chains can only be placed in turn. `auto` searches until the time is up
    only if a few rounds leave some chain out.
    """
    if len(chains) < 2 or not SOLVERS.find(solver).joint:
        return {}
    warm_up(solver, Scenario(occupancy.network, chains, objective), batch=True)
    task = new_task(occupancy, objective, chains, solver, options)
    if solver != "auto" or task.iterations:
        return propose(solver, task).placements
    quick = propose(solver, replace(task, iterations=_QUICK_ROUNDS))
    if len(quick.placements) == len(chains) or quick.optimal or not task.seconds_left:
        return quick.placements
    return max(quick.placements, propose(solver, task).placements, key=len)


def _alone(scenario: Scenario, solver: str, task: Task) -> Result:
    """No chain comes after it, so the final evaluation is the only one that it needs."""
    answer = ask(solver, task)
    refusals = {} if answer.placements else {task.chain.name: explain(solver, task, answer)}
    return _checked(scenario, solver, answer, refusals)


def _in_turn(scenario: Scenario, solver: str, task: Task, on_chain: Callable[[], None]) -> Result:
    decisions: dict[str, Decision] = {}
    refusals: dict[str, Refusal] = {}
    for position, chain in enumerate(scenario.chains):
        # Most chains need far less than an even share, so a hard one may take several.
        share = 1 / (1 + (len(scenario.chains) - position - 1) / 4)
        turn = replace(task.share(share), chains=(chain,), seed=task.seed + position * 2**32)
        if position and task.overdue:
            outcome: Decision | Refusal = refusal_for(solver, turn, Answer(), True, 0)
        else:
            outcome = conclude(solver, turn)
        if isinstance(outcome, Refusal):
            refusals[chain.name] = outcome
        else:
            decisions[chain.name] = outcome
        on_chain()
    return summarise(scenario, solver, decisions, refusals)


def _together(scenario: Scenario, solver: str, task: Task, time_limit_s: float) -> Result:
    answer = ask(solver, task)
    # A solver that searches until the time is up has not run out of it, if it placed anything.
    timed_out = not task.seconds_left and not answer.placements
    result = _checked(scenario, solver, answer, {})
    refused = [chain for chain in scenario.chains if chain.name not in answer.placements]
    if not refused:
        return result
    for chain in scenario.chains:
        if chain.name in answer.placements:
            task.occupancy.add(chain, answer.placements[chain.name])
    extra_s = min(max(time_limit_s / 20, LEAST_EXPLAINING_S), MOST_EXPLAINING_S)
    ends = time.monotonic() + max(task.seconds_left, extra_s)
    for position, chain in enumerate(refused):
        left_s = ends - time.monotonic()
        seconds = min(left_s, max(left_s / (len(refused) - position), 0.01), MOST_EXPLAINING_S)
        turn = replace(task, chains=(chain,))
        result.refusals[chain.name] = refusal_for(solver, turn, answer, timed_out, seconds)
    return result


def summarise(
    scenario: Scenario, solver: str, decisions: dict[str, Decision], refusals: dict[str, Refusal]
) -> Result:
    """Score chains that were admitted in turn. Each being optimal proves nothing about several."""
    placements = {name: decision.placement for name, decision in decisions.items()}
    answer = Answer(placements, optimal=not scenario.chains)
    if len(scenario.chains) == 1 and decisions:
        (only,) = decisions.values()
        answer = Answer(placements, only.lower_bound, only.optimal)
    return _checked(scenario, solver, answer, refusals)


def _checked(
    scenario: Scenario, solver: str, answer: Answer, refusals: dict[str, Refusal]
) -> Result:
    placements = {
        chain.name: answer.placements[chain.name]
        for chain in scenario.chains
        if chain.name in answer.placements
    }
    evaluation = evaluate(scenario, placements)
    if evaluation.violations:
        raise SolverError.broke(solver, evaluation.violations[0].message)
    most = answer.most_admitted
    if most is not None and not len(placements) <= most <= len(scenario.chains):
        raise SolverError(
            f"the solver {solver} placed {len(placements)} of {len(scenario.chains)} chains, "
            f"and gave {most} as the most that can be admitted"
        )
    if answer.optimal or len(placements) == len(scenario.chains):
        most = len(placements)
    if scenario.chains and not placements:
        return Result(scenario, solver, "infeasible", None, placements, refusals, evaluation, most)
    lower_bound = answer.lower_bound
    if lower_bound is not None:
        lower_bound = checked_bound(solver, lower_bound, evaluation.objective)
    return Result(
        scenario=scenario,
        solver=solver,
        status="optimal" if answer.optimal else "feasible",
        lower_bound=evaluation.objective if answer.optimal else lower_bound,
        placements=placements,
        refusals=refusals,
        evaluation=evaluation,
        most_admitted=most,
    )
