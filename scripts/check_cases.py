"""Checks `sfclab.place` against a folder of scenarios with known answers in `expected.json`.

Each scenario of one chain must give its answer exactly. Several chains are admitted one at a time,
so for those it only checks that no answer is better than a proven optimum.
"""

import argparse
import json
import math
import sys
from pathlib import Path

import sfclab


def check(path: Path, expected: dict[str, float]) -> str | None:
    """What is wrong, if anything."""
    result = sfclab.place(sfclab.load_scenario(path))
    accepted, objective = len(result.placements), result.evaluation.objective
    found = f"accepted {accepted}, objective {objective:.9g}, {result.status}; expected {expected}"
    equal = math.isclose(objective, expected["objective"], rel_tol=1e-8, abs_tol=1e-9)
    if len(result.scenario.chains) == 1:
        proven = result.status == ("optimal" if accepted else "infeasible")
        return None if accepted == expected["accepted"] and equal and proven else found
    better = (-accepted, objective) < (-expected["accepted"], expected["objective"])
    return found if better and not (accepted == expected["accepted"] and equal) else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    answers = json.loads((folder / "expected.json").read_text())
    outcomes = {
        name: check(folder / f"{name}.json", expected)
        for name, expected in answers.items()
        if "objective" in expected
    }
    faults = {name: fault for name, fault in outcomes.items() if fault}
    for name, fault in faults.items():
        print(f"{name}: {fault}")
    print(f"cases: {len(outcomes) - len(faults)} passed, {len(faults)} failed")
    return 1 if faults or not outcomes else 0


if __name__ == "__main__":
    sys.exit(main())
