"""Checks `place` and `assign` against a folder of cases with known answers in `expected.json`.

`auto` must give each proven answer and prove it, and come within 0.5% of each best known one.
`milp` must agree wherever it says that it is optimal.
"""

import argparse
import json
import math
import sys
from pathlib import Path

import sfclab

NEAR = 1.005


def check(path: Path, expected: dict[str, float], solver: str) -> str | None:
    """What is wrong, if anything."""
    result = sfclab.place(sfclab.load_scenario(path), solver)
    accepted, objective = len(result.placements), result.evaluation.objective
    right = accepted == expected["accepted"]
    if "best_known_objective" in expected:
        best = expected["best_known_objective"]
        right &= objective <= best * NEAR and (result.lower_bound or math.inf) <= best * (1 + 1e-6)
    else:
        right &= math.isclose(objective, expected["objective"], rel_tol=1e-8, abs_tol=1e-9)
        right &= result.status == ("optimal" if accepted else "infeasible")
        right |= solver == "milp" and result.status == "feasible"
    if right:
        return None
    return f"accepted {accepted}, objective {objective:.9g}, {result.status}; expected {expected}"


def check_assignment(path: Path, expected: dict[str, float]) -> str | None:
    """Where the servers are only bounded, there may be 7% more."""
    score = sfclab.assign(sfclab.load_assignment_problem(path)).score
    fewest = expected.get("servers") or expected["servers_lower_bound"]
    right = (score.assigned, score.latency_ms) == (expected["assigned"], expected["latency_ms"])
    right &= fewest <= score.servers <= expected.get("servers", 1.07 * fewest)
    return None if right else f"{score}; expected {expected}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    answers = json.loads((folder / "expected.json").read_text())
    solvers = {"objective": ("auto", "milp"), "best_known_objective": ("auto",)}
    outcomes = {
        f"{name} by {solver}": check(folder / f"{name}.json", expected, solver)
        for name, expected in answers.items()
        for key in solvers.keys() & expected.keys()
        for solver in solvers[key]
    }
    outcomes |= {
        name: check_assignment(folder / f"{name}.json", expected)
        for name, expected in answers.items()
        if "assigned" in expected
    }
    faults = {name: fault for name, fault in outcomes.items() if fault}
    for name, fault in faults.items():
        print(f"{name}: {fault}")
    print(f"cases: {len(outcomes) - len(faults)} passed, {len(faults)} failed")
    return 1 if faults or not outcomes else 0


if __name__ == "__main__":
    sys.exit(main())
