"""A chain's measured latency, as whoever measured it reports it to the controller."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, model_validator

from controller_app.steering.deployment import Deployment
from placement.model.chain import MAX_SOURCES, PlacementSpec
from topologies.reading.errors import InputError
from topologies.reading.schema import LARGEST_FIGURE, NUMBER, Amount, Name, Schema

MOST_FAULTS = 100

_Count = Annotated[int, Field(ge=0, le=int(LARGEST_FIGURE)), NUMBER]
_Sentence = Annotated[str, Field(max_length=30_000)]


class _Figures(Schema):
    sent: _Count
    received: _Count
    median_ms: Amount | None = None
    mean_ms: Amount | None = None
    p99_ms: Amount | None = None
    model_ms: Amount | None = None
    calibrated_model_ms: Amount | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "_Figures":
        if self.received > self.sent:
            raise InputError("received", f"is more than the {self.sent} sent")
        return self


class SourceReading(_Figures):
    source: Name


class Reading(_Figures):
    load: Literal["idle", "declared"] = "idle"
    round_trip: StrictBool = False
    faults: tuple[_Sentence, ...] = Field(default=(), max_length=MOST_FAULTS)
    placement: PlacementSpec | None = Field(
        default=None, description="Where the chain was. The default is where it is."
    )
    sources: tuple[SourceReading, ...] = Field(default=(), max_length=10 * MAX_SOURCES)
    worst_source: Name | None = Field(
        default=None, description="The one of `sources` whose figures stand for the chain."
    )


@dataclass(frozen=True)
class FiledReading:
    """With the time that it came, and the chain's deployment then."""

    reading: Reading
    at: datetime
    deployment: Deployment

    def document(self, now: Deployment) -> dict[str, Any]:
        stated, then = self.reading.placement, self.deployment
        placement = stated.placement() if stated else then.placement
        return self.reading.model_dump(mode="json", exclude={"placement"}) | {
            "measured_at": self.at.isoformat(timespec="milliseconds"),
            "current": (then.chain, placement) == (now.chain, now.placement),
        }
