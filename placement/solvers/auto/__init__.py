"""`auto`: the default. One chain goes to `exact` or `fan_in`, and a batch to `improvement`.

`incumbent` is the feasible placement that is being improved: by large-neighbourhood search in
`neighbourhoods`, and by simulated `annealing` with its `moves`. `bound` raises a lower bound on the
Lagrangian `relaxation`: by `branching` and `ascent` with `knapsacks`, or for a large batch by
`core_prices`. `improvement` gives each its turn.
"""

from itertools import chain

from placement.solvers import exact, fan_in
from placement.solvers.interface import Answer, Solver, Task

__all__ = ["SOLVER"]


def _suits_exact(task: Task) -> bool:
    return len(task.chains) == 1 and not task.chain.shared_types(task.network)


def solve(task: Task) -> Answer:
    if len(task.chains) == 1 and isinstance(task.chain.source, tuple):
        return fan_in.solve(task)
    if _suits_exact(task):
        return exact.solve(task)
    # Imported late, so that a single chain does not wait for HiGHS and the other kernels to load.
    from placement.solvers.auto.improvement import Improvement
    from placement.solvers.papers import exhaustive

    tried = exhaustive.try_everything(task.share(0.5)) if len(task.chains) == 1 else Answer()
    if tried.optimal:
        return tried
    answer = Improvement(task).run()
    if not tried.placements or answer.optimal:
        return answer
    found = (each.placements for each in (answer, tried) if each.placements)
    return Answer(min(found, key=task.added_objective), answer.lower_bound)


def _warm_up(task: Task) -> None:
    """`exhaustive` may settle a tiny task before `improvement` has had its turn."""
    solve(task)
    if not _suits_exact(task):
        from placement.solvers.auto.improvement import Improvement
        from placement.solvers.auto.relaxed_batch import RelaxedBatch

        Improvement(task).run()
        large = RelaxedBatch(task, knapsacks=False)  # as a large batch's bound routes
        for _ in chain(large.prepare(), large.route()):
            pass


SOLVER = Solver(
    solve,
    "The default: the best answer in the time given, with a proof or a gap",
    "sfclab",
    joint=True,
    iteration="rounds of improvement; for one chain, as in exact",
    warm_up=_warm_up,
    several_sources=True,
)
