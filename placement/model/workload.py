"""The `workload` section of a scenario: how requests arrive, how long they stay, what they ask."""

import random
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Annotated, Any

from pydantic import Field, StrictBool, ValidationError, WrapValidator

from placement.model.chain import MAX_FUNCTIONS, Chain, Function
from topologies.network import Network
from topologies.reading.errors import InputError
from topologies.reading.schema import (
    LARGEST_FIGURE,
    NUMBER,
    Amount,
    Divisor,
    Name,
    Positive,
    Schema,
    describe,
)

Span = tuple[float, float]


def _span(given: object, check: Callable[[object], Span]) -> Span:
    if not isinstance(given, list | tuple):
        try:
            return check((given, given))
        except ValidationError as error:
            raise InputError("", describe(error)[0].cause) from None
    if len(given) != 2:
        raise ValueError("should be one figure, or two: the least and the most")
    least, most = check(given)
    if least > most:
        raise ValueError(f"should have the least first, not {least:g} and then {most:g}")
    return least, most


def _lifetime(given: object, check: Callable[[object], Span]) -> tuple[float, ...]:
    return _span(given, check)[: 2 if isinstance(given, list | tuple) else 1]


_SPAN = WrapValidator(_span)
_Count = Annotated[int, Field(ge=0, le=MAX_FUNCTIONS), NUMBER]
Amounts = Annotated[tuple[Amount, Amount], _SPAN]
Positives = Annotated[tuple[Positive, Positive], _SPAN]


def draw(rng: random.Random, span: Span) -> float:
    """Uniform: on the whole numbers if both ends are whole, and else on the interval."""
    least, most = span
    if least == most:
        return least
    if least % 1 == most % 1 == 0:
        return least + int(rng.random() * (most - least + 1))
    return least + rng.random() * (most - least)


class RequestRanges(Schema):
    """What random chains are drawn from. Each range is `[least, most]`, or one figure."""

    functions: Annotated[tuple[_Count, _Count], _SPAN] = (4, 4)
    types: tuple[Name, ...] = Field(default=("firewall", "ids", "monitor", "nat"), min_length=1)
    cpu: Amounts = (1, 1)
    memory_gb: Amounts = (0, 0)
    storage_gb: Amounts = (0, 0)
    license_price: Amounts = (0, 0)
    work_ms: Amounts | None = None
    bandwidth_mbps: Annotated[tuple[Divisor, Divisor], _SPAN] = (100, 100)
    per_segment: StrictBool = False
    max_latency_ms: Positives | None = None
    symmetric: StrictBool = False

    def chains(self, network: Network, rng: random.Random) -> Iterator[Chain]:
        """Without end. Each goes between two different nodes, if there are two."""
        names = [node.name for node in network.switches]
        keys = ("cpu", "memory_gb", "storage_gb", "license_price", "work_ms")
        spans = [(key, span) for key in keys if (span := getattr(self, key))]
        least = {key: span[0] for key, span in spans}
        spans = [(key, span) for key, span in spans if span[0] < span[1]]
        # The ranges are valid, so copying will do. Checking each chain would slow a simulation.
        blank = Chain(name="c", source="a", destination="a", bandwidth_mbps=1, functions=())
        blanks = [
            Function(name=f"f{index}", type=self.types[0], **least)
            for index in range(self.functions[1])
        ]
        for number in count():
            functions = []
            for function in blanks[: int(draw(rng, self.functions))]:
                drawn: dict[str, Any] = {key: draw(rng, span) for key, span in spans}
                drawn["type"] = self.types[int(rng.random() * len(self.types))]
                functions.append(function.model_copy(update=drawn))
            segments = len(functions) + 1 if self.per_segment else 1
            rates = tuple([draw(rng, self.bandwidth_mbps) for _ in range(segments)])
            source, destination = rng.sample(names, 2) if len(names) > 1 else names * 2
            yield blank.model_copy(
                update={
                    "name": f"c{number}",
                    "source": source,
                    "destination": destination,
                    "bandwidth_mbps": rates if self.per_segment else rates[0],
                    "functions": tuple(functions),
                    "max_latency_ms": self.max_latency_ms and draw(rng, self.max_latency_ms),
                    "symmetric": self.symmetric,
                }
            ).fitted_to(network)

    def sample(self, network: Network, size: int, seed: int) -> tuple[Chain, ...]:
        return tuple(islice(self.chains(network, random.Random(seed)), size))


class Workload(Schema):
    """Time is in any one unit. Without `requests`, each is a copy of a scenario's chain."""

    rate: Annotated[float, Field(ge=1e-9, le=LARGEST_FIGURE), NUMBER] = 1
    # One figure is the mean of an exponential lifetime, and two are the ends of a uniform one.
    lifetime: Annotated[tuple[Positive, ...], WrapValidator(_lifetime)] = (15,)
    requests: RequestRanges | None = None

    @property
    def mean_lifetime(self) -> float:
        return sum(self.lifetime) / len(self.lifetime)

    def draw_lifetime(self, rng: random.Random) -> float:
        if len(self.lifetime) == 1:
            return rng.expovariate(1 / self.lifetime[0])
        return rng.uniform(*self.lifetime)

    def document(self) -> dict[str, Any]:
        document = self.model_dump(mode="json", exclude_none=True)
        return document | ({"lifetime": self.lifetime[0]} if len(self.lifetime) == 1 else {})
