"""Non-dominated points, where every coordinate is to be small."""

from collections.abc import Iterable, Sequence

import numpy as np


def non_dominated(points: Iterable[Sequence[float]]) -> list[int]:
    """Their positions, by rising first coordinate. Of equal points the first stands for all."""
    rows = np.array([[float(f"{figure:.10g}") for figure in point] for point in points])
    front: list[int] = []
    for index in np.lexsort(rows.T[::-1]).tolist() if len(rows) else ():
        if not (rows[front] <= rows[index]).all(axis=1).any():
            front.append(index)
    return front
