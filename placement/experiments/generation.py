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
    """Draw a random instance in the ranges of a paper, as plain data for a `load_` function.

    Args:
        family: Such as `khoshkholghi` or `ikhelef-csph`, for a scenario. `said` gives a problem for
            `assign`, and `thien` one for `schedule`.
        seed: Decides the instance.
        chains: How many.
        topology: A name from the catalogue, in place of the family's.
        functions: How many in each chain; for `said`, in all.
        load: Scales the servers so that the chains ask for this share of all cores.
        servers: How many, for `said`.
        machines: How many, for `thien`.
        requests: How many, for `thien`.

    >>> len(sfclab.generate("khoshkholghi", seed=1, chains=3)["chains"])
    3
    """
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
