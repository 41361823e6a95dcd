"""`exact`: the best servers and paths for one chain, with a proof.

The layered graph is Ikhelef's (2024, chapters 4 and 7). The thesis keeps K paths for each node of
it and so may miss the optimum. Here its shortest paths only supply lower bounds to a branch and
bound, which also counts the chain's own load, site prices and the admitted chains' latency bounds.

`problem` holds the chain as arrays, and `runs` places its functions. `tables` and `multipliers`
give the lower bounds. `branch_and_bound` chooses servers and `routing` paths, for the subproblems
that `search` keeps in order.
"""

import math

from placement.solvers.exact.problem import Easing
from placement.solvers.exact.search import Search, any_placement, load_search
from placement.solvers.interface import Answer, Solver, Task
from placement.solvers.kernels.terms import Weights
from topologies.reading.errors import InputError, quoted

__all__ = ["SOLVER", "refuse_shared_instances", "solve"]


def refuse_shared_instances(solver: str, task: Task) -> None:
    if shared := task.chain.shared_types(task.network):
        cause = f"{solver} cannot take shared instances, such as {quoted(shared[0])}"
        raise InputError("solver", f"{cause}; use auto or milp")


def solve(task: Task) -> Answer:
    # A second function on a shared instance is cheaper than the first, which no bound allows for.
    refuse_shared_instances("exact", task)
    occupancy, chain, weights = task.occupancy, task.chain, Weights.of(task.objective)
    steps = task.iterations or math.inf
    search = Search(occupancy, chain, weights)
    search.step(task.deadline)

    if not search.found:
        trial = search if search.finished else any_placement(occupancy, chain, weights, Easing())
        trial.run(task.deadline, steps, until_found=True)
        first = trial.placement()
        if first is None:
            return Answer(optimal=trial.finished)
        search.offer(first, task.appraise(chain, first).added_objective)

    search.run(task.deadline, steps - 1, gap=task.gap)
    placement = search.placement()
    assert placement is not None
    answer = Answer({chain.name: placement}, search.lower_bound, search.finished)
    search.close()
    return answer


def _warm_up(task: Task) -> None:
    """The larger kernel comes first, so that another process can compile the smaller meanwhile."""
    load_search(task.occupancy, task.chain, Weights.of(task.objective))
    solve(task)


SOLVER = Solver(
    solve,
    "Branch and bound for one chain, with a proof",
    "sfclab, on Ikhelef's layered graph",
    iteration="subproblems",
    warm_up=_warm_up,
)
