"""`exact`: the best servers and paths for one chain, with a proof.

The layered graph is Ikhelef's (2024, chapters 4 and 7). The thesis keeps K paths for each node of
it and so may miss the optimum. Here its shortest paths only supply lower bounds to a branch and
bound, which also counts the chain's own load, site prices and the admitted chains' latency bounds.

Read in this order: `problem`, `ledger`, `tables`, `descent`, `routing`, `multipliers`, `search`.
"""

import time

from placement.chain import Chain
from placement.evaluator import added_objective
from placement.objective import Objective
from placement.occupancy import Occupancy
from placement.solvers.exact.problem import Easing, Weights
from placement.solvers.exact.refusal import explain
from placement.solvers.exact.search import Search, any_placement
from placement.solvers.interface import Refusal, Solution, SolverOptions

__all__ = ["solve"]

# A refusal gets this long to find its cause, even if proving it used up the time limit.
_LEAST_EXPLAINING_S = 0.05
_MOST_EXPLAINING_S = 1.0


def solve(
    occupancy: Occupancy, objective: Objective, chain: Chain, options: SolverOptions
) -> Solution | Refusal:
    weight = objective.latency_weight
    weights = Weights(objective.cost_weight, weight, weight, objective.alpha == 1)
    deadline = time.monotonic() + options.time_limit_s
    search = Search(occupancy, chain, weights)
    search.step(deadline)

    if not search.found:
        trial = search if search.finished else any_placement(occupancy, chain, weights, Easing())
        trial.run(deadline, until_found=True)
        first = trial.placement()
        if first is None and trial.finished:
            left_s = min(max(deadline - time.monotonic(), _LEAST_EXPLAINING_S), _MOST_EXPLAINING_S)
            return explain(occupancy, objective, chain, left_s)
        if first is None:
            return Refusal(
                "time_limit",
                f"no placement was found in {options.time_limit_s:g} s, and none was ruled out; "
                "raise the time limit",
            )
        search.offer(first, added_objective(occupancy, objective, chain, first))

    search.run(deadline)
    placement = search.placement()
    assert placement is not None
    return Solution(placement, search.lower_bound, optimal=search.finished)
