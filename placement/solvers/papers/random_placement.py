"""`random`: random servers and paths (Asgari et al., section 5.2.4). It is one particle of `pso`.

Departure: a chain that does not fit is repaired (`sampling`).
"""

from pydantic import Field

from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.papers.population import Population


class RandomSettings(Settings):
    paths: int = Field(default=3, ge=1, le=100, description="Paths that a segment chooses from")


def solve(task: Task) -> Answer:
    return place_at_random(task, task.settings.paths)


def place_at_random(task: Task, ways: int) -> Answer:
    population = Population(task, ways=ways)
    population.score(population.populate(1))
    return population.answer()


SOLVER = Solver(
    solve,
    "Random servers and paths; a baseline",
    "Asgari et al., section 5.2.4",
    joint=True,
    settings=RandomSettings,
    warm_up=solve,
)
