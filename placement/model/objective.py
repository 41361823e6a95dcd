"""The objective, as a scenario states it and as the solvers weigh it."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, model_validator

from topologies.reading.errors import InputError
from topologies.reading.schema import NUMBER, Amount, Schema

_Scale = Annotated[float, Field(ge=1e-9, le=1e15), NUMBER]


class AsgariSpec(Schema):
    """The weights of equation 2 in Asgari et al., who say only that servers count most."""

    servers: Amount = 0.5
    utilisation: Amount = 0.25
    delay: Amount = 0.25
    delay_scale_ms: _Scale | None = None


class ObjectiveSpec(Schema):
    alpha: Annotated[float, Field(ge=0, le=1), NUMBER] = 0.5
    cost_scale: _Scale | None = None
    latency_scale_ms: _Scale | None = None
    asgari: AsgariSpec | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "ObjectiveSpec":
        others = sorted(self.model_fields_set - {"asgari"})
        if self.asgari is not None and others:
            raise InputError(others[0], "belongs to the default objective; remove it or `asgari`")
        return self


@dataclass(frozen=True)
class Objective:
    """A weighted sum. With `asgari`, the last three weights replace those of cost and latency."""

    alpha: float
    cost_scale: float
    latency_scale_ms: float
    asgari: AsgariSpec | None = None
    server_weight: float = 0  # for each server in use
    utilisation_weight: float = 0  # for the sum over link queues of load / bandwidth
    propagation_weight: float = 0  # for each ms

    @property
    def cost_weight(self) -> float:
        return 0.0 if self.asgari else self.alpha / self.cost_scale

    @property
    def latency_weight(self) -> float:
        return 0.0 if self.asgari else (1 - self.alpha) / self.latency_scale_ms

    @property
    def counts_latency(self) -> bool:
        """If not, a queue may be exactly full."""
        return self.alpha < 1 and not self.asgari

    def value(
        self,
        cost: float,
        latency_ms: float,
        servers: float = 0,
        utilisation: float = 0,
        propagation_ms: float = 0,
    ) -> float:
        """Latency that does not count adds nothing, even when it is infinite."""
        return (
            self.cost_weight * cost
            + (self.latency_weight * latency_ms if self.counts_latency else 0)
            + self.server_weight * servers
            + self.utilisation_weight * utilisation
            + self.propagation_weight * propagation_ms
        )

    def document(self) -> dict[str, Any]:
        if self.asgari:
            return {"asgari": self.asgari.model_dump()}
        return {key: getattr(self, key) for key in ("alpha", "cost_scale", "latency_scale_ms")}
