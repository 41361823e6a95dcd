"""Seeded random instances of all three problems, by the name of a paper's family."""

from typing import Any

from placement.assignment.instances import generate_said
from placement.experiments.instances import FAMILIES, generate_scenario
from placement.scheduling.instances import generate_thien
from topologies.reading.errors import InputError, require_known

_TAKES = dict.fromkeys(FAMILIES, ("chains", "topology", "functions", "load")) | {
    "said": ("functions", "servers"),
    "thien": ("machines", "requests"),
}


def generate(
    family: str,
    *,
    seed: int = 0,
    chains: int | None = None,
    topology: str | None = None,
    functions: int | None = None,
    load: float | None = None,
    servers: int | None = None,
    machines: int | None = None,
    requests: int | None = None,
) -> dict[str, Any]:
    """As plain data: a scenario, or for `said` and `thien` their own problems."""
    require_known("family", family, _TAKES, "family")
    sizes = {"chains": chains, "topology": topology, "functions": functions, "load": load}
    sizes |= {"servers": servers, "machines": machines, "requests": requests}
    given: dict[str, Any] = {key: value for key, value in sizes.items() if value is not None}
    for key in given:
        if key not in _TAKES[family]:
            raise InputError(key, f"is not for {family}, which takes {', '.join(_TAKES[family])}")
    if family in FAMILIES:
        return generate_scenario(FAMILIES[family], seed, **given)
    return (generate_said if family == "said" else generate_thien)(seed, **given)
