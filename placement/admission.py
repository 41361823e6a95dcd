"""Admits one chain, for offline placement, the simulator and the controller alike."""

import math
from dataclasses import dataclass, replace

from placement.model.chain import Chain, Placement
from placement.model.evaluator import Appraisal, appraise, evaluate
from placement.model.host_links import between_nodes, host_links
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.model.result import gap
from placement.model.scenario import Scenario
from placement.solvers import SOLVERS
from placement.solvers.interface import Answer, SolverError, SolverOptions, Task
from placement.solvers.proofs import checked_bound, contradicts
from topologies.reading.errors import InputError, quoted

# A refusal gets this long to find its cause, even if the solver used up the time limit.
LEAST_EXPLAINING_S = 0.05
MOST_EXPLAINING_S = 1.0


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


def new_task(
    occupancy: Occupancy,
    objective: Objective,
    chains: tuple[Chain, ...],
    solver: str,
    options: SolverOptions,
    gap: float = 0.0,
    threads: int = 1,
) -> Task:
    """Its time starts now."""
    return Task(occupancy, objective, chains, gap, threads, **SOLVERS.budget(solver, options))


def for_solvers(task: Task) -> Task:
    """The task as solvers get it: see `host_links`."""
    occupancy, network = task.occupancy.with_leaves(), task.network
    chains = tuple([between_nodes(network, chain) for chain in task.chains])
    if occupancy is task.occupancy and chains == task.chains:
        return task
    leaves = host_links(task.network).switch
    sources = (n for c in chains for n in ([c.source] if isinstance(c.source, str) else c.source))
    if leaves and leaves.keys().isdisjoint([*sources, *(c.destination for c in chains)]):
        # Links that no chain can use would still slow a search, and sway its ties.
        count = len(occupancy.network.links)
        occupancy.closed_links |= frozenset(range(count - len(leaves), count))
    return replace(task, occupancy=occupancy, chains=chains)


def ask(solver: str, task: Task) -> Answer:
    found, task = SOLVERS.find(solver), for_solvers(task)
    for chain in () if found.several_sources else task.chains:
        if isinstance(chain.source, tuple):
            cause = (
                f"{solver} cannot take a chain with several sources, such as {quoted(chain.name)}"
            )
            raise InputError("solver", f"{cause}; use auto")
    answer = found.solve(task)
    if not isinstance(answer, Answer):
        raise SolverError(f"the solver {solver} gave {type(answer).__name__}, not an Answer")
    if unknown := answer.placements.keys() - [chain.name for chain in task.chains]:
        raise SolverError(f"the solver {solver} placed {min(unknown)}, which it was not asked for")
    if answer.placements and not math.isfinite(answer.lower_bound or 0):
        raise SolverError(f"the solver {solver} gave {answer.lower_bound} as its lower bound")
    if (links := host_links(task.network)).leaf:
        stripped = {name: links.strip(each) for name, each in answer.placements.items()}
        return replace(answer, placements=stripped)
    return answer


def propose(solver: str, task: Task) -> Answer:
    """`ask`, with the bound checked. The placements are the caller's to check."""
    answer = ask(solver, task)
    if answer.placements and answer.lower_bound is not None:
        return _with_checked_bound(solver, task, answer, task.added_objective(answer.placements))
    return answer


def _with_checked_bound(solver: str, task: Task, answer: Answer, added: float) -> Answer:
    bound, total = answer.lower_bound, 0.0
    if bound is None or bound <= added:
        return answer
    if contradicts(bound, added):
        taken = task.occupancy.footprints.values()
        admitted = Scenario(task.network, tuple(each.chain for each in taken), task.objective)
        total = evaluate(admitted, {each.chain.name: each.placement for each in taken}).objective
    return replace(answer, lower_bound=checked_bound(solver, bound, added, beside=total))


def admit(solver: str, task: Task) -> tuple[Answer, Appraisal | None]:
    """Have the solver place the task's one chain, check it, and add it to the occupancy."""
    answer = ask(solver, task)
    placement = answer.placements.get(task.chain.name)
    if placement is None:
        return answer, None
    appraisal = appraise(task.occupancy, task.objective, task.chain, placement, admit=True)
    if appraisal.violations:
        raise SolverError.broke(solver, appraisal.violations[0].message)
    try:
        return _with_checked_bound(solver, task, answer, appraisal.added_objective), appraisal
    except SolverError:
        task.occupancy.remove(task.chain.name)
        raise


def conclude(solver: str, task: Task) -> Decision | Refusal:
    """`admit`, with the cause of a refusal."""
    answer, appraisal = admit(solver, task)
    if appraisal is None:
        return explain(solver, task, answer)
    added = appraisal.added_objective
    lower_bound = added if answer.optimal else answer.lower_bound
    return Decision(answer.placements[task.chain.name], added, lower_bound, answer.optimal)


def decide(
    occupancy: Occupancy, objective: Objective, chain: Chain, solver: str, options: SolverOptions
) -> Decision | Refusal:
    """Place one chain beside those in `occupancy`, which is left as it was."""
    outcome = conclude(solver, new_task(occupancy, objective, (chain,), solver, options))
    if isinstance(outcome, Decision):
        occupancy.remove(chain.name)
    return outcome


def explain(solver: str, task: Task, answer: Answer) -> Refusal:
    """`refusal_for`, in the time that the task has left."""
    seconds = min(max(task.seconds_left, LEAST_EXPLAINING_S), MOST_EXPLAINING_S)
    return refusal_for(solver, task, answer, not task.seconds_left, seconds)


def refusal_for(
    solver: str, task: Task, answer: Answer, timed_out: bool, seconds: float
) -> Refusal:
    """Why `answer` leaves out the task's one chain. `exact` looks for `seconds`, if above 0."""
    from placement.solvers.diagnosis import diagnose

    found: Refusal | bool = False
    if seconds > 0:
        task = for_solvers(task)
        found = diagnose(task.occupancy, task.objective, task.chain, seconds, answer.optimal)
    if isinstance(found, Refusal):
        return found
    if answer.optimal:
        return Refusal("solver", "it does not fit beside the admitted chains")
    known = "though there is one" if found else "and none was ruled out"
    if timed_out:
        return Refusal(
            "time_limit", f"no placement was found in time, {known}; raise the time limit"
        )
    advice = "" if solver == "auto" else "; try --solver auto"
    return Refusal("solver", f"{solver} found no placement, {known}{advice}")
