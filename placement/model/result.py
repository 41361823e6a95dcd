"""The outcome of placing a scenario, and its JSON form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from placement.model.chain import Chain, Placement, PlacementSpec
from placement.model.evaluator import ChainScore, Evaluation
from placement.model.refusal import Refusal
from placement.model.scenario import Scenario
from topologies.brief import brief
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError
from topologies.reading.schema import Name, require_unique, validate


@dataclass(frozen=True)
class Result:
    """What `place` found.

    Attributes:
        scenario: The one that was placed.
        solver: Its name.
        status: `optimal` if proven, `infeasible` if no chain was admitted, and else `feasible`.
        lower_bound: On the objective of any placement of as many chains, if one was proven.
        placements: Of the admitted chains, by name.
        refusals: Of the others, by name: each has a `reason`, a `constraint` and a `shortfall`.
        evaluation: The objective, the cost and the latency, term by term.
        most_admitted: How many chains any placement admits at the most, if that was proven.
    """

    scenario: Scenario
    solver: str
    status: Literal["optimal", "feasible", "infeasible"]
    lower_bound: float | None
    placements: dict[str, Placement]
    refusals: dict[str, Refusal]
    evaluation: Evaluation
    most_admitted: int | None = None

    __repr__ = brief("solver", "status", "evaluation.objective", "gap", "placements", "refusals")

    @property
    def gap(self) -> float | None:
        """How far above the optimum the objective can be, as a share of the objective."""
        return gap(self.evaluation.objective, self.lower_bound)

    @property
    def admitted(self) -> list[Chain]:
        """The chains that have a placement, in the scenario's order."""
        return [chain for chain in self.scenario.chains if chain.name in self.placements]

    def document(self) -> dict[str, Any]:
        """What `sfclab place --json` prints."""
        evaluation, objective = self.evaluation, self.scenario.objective
        return {
            "solver": self.solver,
            "status": self.status,
            "objective": evaluation.objective,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "most_admitted": self.most_admitted,
            "cost": evaluation.cost,
            "latency_ms": finite(evaluation.latency_ms),
            **dict.fromkeys(("alpha", "cost_scale", "latency_scale_ms")),
            **objective.document(),
            "servers_used": evaluation.servers_used,
            "mean_link_utilisation": evaluation.mean_link_utilisation,
            "cost_terms": evaluation.cost_terms,
            "latency_terms_ms": _finite_terms(evaluation.latency_terms_ms),
            "shared_instances": [
                {
                    "node": node,
                    "type": pool.shared.type,
                    "instances": pool.instances,
                    "load_mbps": pool.load_mbps,
                }
                for node, pools in evaluation.pools.items()
                for pool in pools
            ],
            "chains": [
                refused_row(chain.name, self.refusals[chain.name])
                if chain.name in self.refusals
                else accepted_row(chain, self.placements[chain.name], evaluation.chains[chain.name])
                for chain in self.scenario.chains
            ],
        }


class _PlacedRow(PlacementSpec):
    name: Name


def load_placements(path: Path) -> dict[str, Placement]:
    """The admitted chains in a result's JSON. Keys that say nothing of a place are passed over."""
    document = read_document(path)
    listed = document.get("chains") if isinstance(document, Mapping) else None
    if not isinstance(listed, list) or not all(isinstance(row, Mapping) for row in listed):
        raise InputError(str(path), "should be what `sfclab place --json` prints")
    rows = [
        validate(
            _PlacedRow,
            {k: row[k] for k in _PlacedRow.model_fields if k in row},
            f"{path}: chains[{index}]",
        )
        for index, row in enumerate(listed)
        if row.get("accepted") is not False
    ]
    require_unique([row.name for row in rows], f"{path}: chains")
    return {row.name: row.placement() for row in rows}


def gap(value: float, lower_bound: float | None) -> float | None:
    if lower_bound is None:
        return None
    return (value - lower_bound) / abs(value) if value else 0.0


def accepted_row(chain: Chain, placement: Placement, score: ChainScore) -> dict[str, Any]:
    return {
        "name": chain.name,
        "accepted": True,
        "functions": [function.name for function in chain.functions],
        **placement.document(),
        "latency_ms": finite(score.latency_ms),
        "idle_latency_ms": finite(score.idle_latency_ms),
        "max_latency_ms": chain.max_latency_ms,
        "latency_terms_ms": _finite_terms(score.latency_terms_ms),
        "cost_terms": score.cost_terms,
        **(_source_fields(score) if score.sources[0].source != chain.source else {}),
    }


def _source_fields(score: ChainScore) -> dict[str, Any]:
    """For a chain whose `source` is a list or "*", however many that comes to."""
    return {
        "worst_latency_ms": finite(score.worst_latency_ms),
        "sources": [
            {
                "source": each.source,
                "latency_ms": finite(each.latency_ms),
                "idle_latency_ms": finite(each.idle_latency_ms),
            }
            for each in score.sources
        ],
    }


def refused_row(name: str, refusal: Refusal) -> dict[str, Any]:
    return {"name": name, "accepted": False} | refusal_fields(refusal)


def refusal_fields(refusal: Refusal) -> dict[str, Any]:
    return {
        "reason": refusal.reason,
        "constraint": refusal.constraint,
        "shortfall": finite(refusal.shortfall),
    }


def finite(value: float | None) -> float | None:
    """JSON has no infinity, so the delay of a full queue is `null`."""
    return value if value is not None and math.isfinite(value) else None


def _finite_terms(terms: dict[str, float]) -> dict[str, float | None]:
    return {term: finite(value) for term, value in terms.items()}
