"""The fitness and the roulette wheel that BCHA and GAHA share (Khoshkholghi et al. 2020)."""

from placement.compiled import Array
from placement.model.objective import Objective


def fitness(objective: Objective, scores: Array, population: Array) -> Array:
    """Lines 11 to 13 of both algorithms: each term is scaled to its range in `population`.

    Smaller is better. Asgari's objective has other terms, and is scaled as a whole.
    """
    if objective.asgari:
        return _scaled(scores["objective"], population["objective"])
    cost = _scaled(scores["cost"], population["cost"])
    latency = _scaled(scores["latency"], population["latency"])
    return objective.alpha * cost + (1 - objective.alpha) * latency


def roulette_wheel(values: Array) -> Array:
    """Probabilities by which the best is ten times as likely as the worst."""
    weights = 10 - 9 * _scaled(values, values)
    return weights / weights.sum()


def _scaled(values: Array, among: Array) -> Array:
    """Where all are equal the paper divides by 0; a small share of their value stands in."""
    listed = among.tolist()  # numpy is slow to start on so few
    least = min(listed)
    return (values - least) / max(max(listed) - least, 1e-6 * abs(least), 1e-12)
