"""How `auto` places one chain with several sources.

The sources' paths meet at the *root*: the first function's node, or else the destination. For a
given root the chain falls into two `parts`. Its `entries` are a minimum-cost flow, and its *trunk*
is an ordinary chain, for `exact`. `search` tries the roots in order of their lower bounds.
"""

import math
from dataclasses import replace

from placement.solvers.fan_in.search import FanIn
from placement.solvers.interface import Answer, Task
from topologies.reading.errors import InputError

__all__ = ["solve", "solve_quickly"]

# The integer program is slow, so it gets only a chain with a wider gap than this, and few nodes.
_WIDE_GAP = 0.01
_MOST_VARIABLES = 1000
_MOST_NODES = 200


def solve_quickly(task: Task) -> Answer:
    """Without the integer program."""
    search = FanIn(task)
    search.run(task.deadline)
    placement = search.placement()
    if placement is None:
        return Answer(optimal=search.finished)
    bound = search.lower_bound
    return Answer(
        {task.chain.name: placement}, bound if bound > -math.inf else None, search.finished
    )


def solve(task: Task) -> Answer:
    first = solve_quickly(task)
    if first.optimal or not task.seconds_left:
        return first
    value = task.added_objective(first.placements) if first.placements else math.inf
    if (first.lower_bound or 0) >= value * (1 - (task.gap or _WIDE_GAP)):
        return first
    # Imported late, since most chains need not wait for HiGHS to load.
    from placement.solvers.papers import milp
    from placement.solvers.program.formulation import ThesisSettings, count_variables

    if first.placements and count_variables(task) > _MOST_VARIABLES:
        return first
    nodes = _MOST_NODES if first.placements or task.iterations else None
    try:
        second = milp.optimise(replace(task, iterations=nodes), ThesisSettings(), first.placements)
    except InputError:  # it is too large
        return first
    bounds = (each.lower_bound for each in (first, second) if each.lower_bound is not None)
    return replace(second, lower_bound=max(bounds, default=None))
