"""Seeded random problems in the ranges of Said et al. (2024), section 5."""

from typing import Any

import numpy as np

from placement.assignment.problem import require_manageable
from placement.assignment.problem_file import FORMAT_VERSION
from topologies.reading.errors import InputError


def generate_said(seed: int, functions: int = 500, servers: int = 300) -> dict[str, Any]:
    """The figures are whole, as the totals in the paper's tables are."""
    for place, count in (("functions", functions), ("servers", servers)):
        if not 1 <= count <= 1_000_000:
            raise InputError(place, f"should be from 1 to 1000000, not {count}")
    require_manageable(functions, servers)
    rng = np.random.default_rng(seed % 2**64)
    return {
        "version": FORMAT_VERSION,
        "capacity": rng.integers(35, 81, servers).tolist(),
        "demand": rng.integers(1, 16, functions).tolist(),
        "max_latency_ms": rng.integers(35, 61, functions).tolist(),
        "latency_ms": rng.integers(15, 26, (functions, servers)).tolist(),
    }
