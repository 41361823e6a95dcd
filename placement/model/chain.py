"""A chain request, as it stands in a scenario file and in a REST body, and its placement."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain as concatenate
from itertools import combinations, count
from typing import Annotated, Any

from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from placement.model.ends import EVERY_HOST, Ends, find_ends
from placement.model.match import Match
from topologies.network import Network
from topologies.reading.errors import InputError, join_place, quoted, suggestion
from topologies.reading.schema import (
    LARGEST_FIGURE,
    NUMBER,
    SMALLEST_DIVISOR,
    Amount,
    Divisor,
    Name,
    Positive,
    Schema,
    require_unique,
    validate,
)

MAX_FUNCTIONS = 64
MAX_PRIORITY = 1000
MAX_SOURCES = 1000


class Function(Schema):
    """One step of a chain. In a chain, a bare type name stands for `{type: NAME}`."""

    name: Name = Field(default="", description="Unique in its chain. The default is the type.")
    type: Name
    cpu: Amount = 1
    memory_gb: Amount = 0
    storage_gb: Amount = 0
    license_price: Amount = 0
    work_ms: Amount | None = Field(default=None, description="Core-milliseconds per packet.")
    allowed_nodes: tuple[Name, ...] | None = None
    config: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: Any) -> Any:
        return {"type": data} if isinstance(data, str) else data

    @field_validator("config")
    @classmethod
    def _plain_data(cls, config: dict[str, Any]) -> dict[str, Any]:
        try:
            json.dumps(config, allow_nan=False, ensure_ascii=False).encode()
        except (TypeError, ValueError):
            raise ValueError("should hold only text, finite numbers, lists and mappings") from None
        return config


class _Rate(Schema):
    mbps: Divisor


def _bandwidth(value: object) -> float | tuple[float, ...]:
    """Checked by hand: a union type would report a bad figure once for each of its branches."""

    def rate(figure: object, place: str) -> float:
        try:
            return validate(_Rate, {"mbps": figure}).mbps
        except InputError as error:
            raise InputError(place, error.problems[0].cause) from None

    if isinstance(value, list | tuple):
        return tuple(rate(figure, f"[{index}]") for index, figure in enumerate(value))
    return rate(value, "")


_RATE_SCHEMA = {"type": "number", "minimum": SMALLEST_DIVISOR, "maximum": LARGEST_FIGURE}
Bandwidth = Annotated[
    Any,
    PlainValidator(_bandwidth),
    WithJsonSchema({"anyOf": [_RATE_SCHEMA, {"type": "array", "items": _RATE_SCHEMA}]}),
]


class _Names(Schema):
    names: tuple[Name, ...] = Field(min_length=1, max_length=MAX_SOURCES)


def _source(value: object) -> str | tuple[str, ...]:
    """Checked by hand, as `_bandwidth` is."""
    is_list = isinstance(value, list | tuple)
    try:
        names = validate(_Names, {"names": value if is_list else [value]}).names
    except InputError as error:
        place, cause = error.problems[0]
        raise InputError(place.removeprefix("names") if is_list else "", cause) from None
    return names if is_list else names[0]


_NAME_SCHEMA = {"type": "string", "minLength": 1, "maxLength": 200}
Source = Annotated[
    str | tuple[str, ...],
    PlainValidator(_source),
    PlainSerializer(lambda source: source, return_type=Any),
    WithJsonSchema(
        {"anyOf": [_NAME_SCHEMA, {"type": "array", "items": _NAME_SCHEMA, "minItems": 1}]}
    ),
]


class Chain(Schema):
    """Traffic from `source` to `destination` that must pass `functions` in order."""

    name: Name
    source: Source = Field(description='A node or a host, a list of them, or "*" for every host.')
    destination: Name = Field(description="A node or a host.")
    bandwidth_mbps: Bandwidth = Field(
        description="From each source: one figure, or one for each segment."
    )
    functions: tuple[Function, ...] = Field(max_length=MAX_FUNCTIONS)
    max_latency_ms: Positive | None = None
    symmetric: StrictBool = False
    match: Match = Field(default_factory=Match)
    fragments: StrictBool | None = Field(
        default=None, description="Take the IP fragments that the match cannot be checked on."
    )
    priority: Annotated[int, Field(ge=0, le=MAX_PRIORITY), NUMBER] = Field(
        default=0, description="Where matches overlap, the higher priority takes the packet."
    )
    together: tuple[tuple[Name, ...], ...] = ()
    apart: tuple[tuple[Name, ...], ...] = ()

    @field_validator("name")
    @classmethod
    def _fits_in_a_url(cls, name: str) -> str:
        if "/" in name or name in (".", ".."):
            raise ValueError(f'{quoted(name)} cannot be part of a URL; use a name without "/"')
        return name

    @field_validator("match", "together", "apart", mode="before")
    @classmethod
    def _null_is_absent(cls, value: Any, info: Any) -> Any:
        return value if value is not None else {} if info.field_name == "match" else ()

    @field_validator("functions")
    @classmethod
    def _name_functions(cls, functions: tuple[Function, ...]) -> tuple[Function, ...]:
        """An unnamed function is called after its type: `nat`, then `nat-2`."""
        taken = {function.name for function in functions}
        named = []
        for function in functions:
            if not function.name:
                stem = function.type[:190]
                names = concatenate([function.type], (f"{stem}-{number}" for number in count(2)))
                name = next(name for name in names if name not in taken)
                taken.add(name)
                function = function.model_copy(update={"name": name})
            named.append(function)
        return tuple(named)

    @model_validator(mode="after")
    def _consistent(self) -> "Chain":
        names = [function.name for function in self.functions]
        require_unique(names, "functions")
        if len(self.segment_mbps) != len(names) + 1:
            raise InputError(
                "bandwidth_mbps",
                f"has {len(self.segment_mbps)} figures; give one for each of the "
                f"{len(names) + 1} segments, or a single number",
            )
        groups: Mapping[str, Any] = {"together": self.together, "apart": self.apart}
        for key, listed in groups.items():
            for index, group in enumerate(listed):
                place = join_place(key, index)
                for name in group:
                    if name not in names:
                        cause = f"no function {quoted(name)} in this chain{suggestion(name, names)}"
                        raise InputError(place, cause)
                if len(set(group)) < len(group):
                    raise InputError(place, "names a function twice")
        return self

    @property
    def segment_mbps(self) -> tuple[float, ...]:
        if isinstance(self.bandwidth_mbps, tuple):
            return self.bandwidth_mbps
        return (self.bandwidth_mbps,) * (len(self.functions) + 1)

    def count_sources(self, network: Network) -> int:
        if isinstance(self.source, tuple):
            return len(self.source)
        return len(self.ends(network).sources) if self.source == EVERY_HOST else 1

    def total_mbps(self, network: Network) -> tuple[float, ...]:
        """`segment_mbps` of all its sources together."""
        count = self.count_sources(network)
        return self.segment_mbps if count == 1 else tuple(count * x for x in self.segment_mbps)

    def work_ms(self, packet_kbit: float, sources: int = 1) -> list[float]:
        """Each function's work per packet. By default the traffic uses just the CPU reserved."""
        flows = sources * (2 if self.symmetric else 1)
        return [
            function.cpu * packet_kbit / (mbps * flows)
            if function.work_ms is None
            else function.work_ms
            for function, mbps in zip(self.functions, self.segment_mbps, strict=False)
        ]

    def pairs(self, groups: tuple[tuple[str, ...], ...]) -> list[tuple[int, int]]:
        """The positions of each two functions that share one of `together` or `apart`'s groups."""
        if not groups:
            return []
        position = {function.name: index for index, function in enumerate(self.functions)}
        return [
            pair for group in groups for pair in combinations(sorted(position[n] for n in group), 2)
        ]

    def leaders(self) -> list[int]:
        """For each function, the first that it must share a server with. Groups may interlock."""
        leaders = list(range(len(self.functions)))
        for a, b in self.pairs(self.together):
            first, second = sorted((leaders[a], leaders[b]))
            leaders = [first if leader == second else leader for leader in leaders]
        return leaders

    def ends(self, network: Network) -> Ends:
        return find_ends(network, self.source, self.destination)

    def shared_types(self, network: Network) -> list[str]:
        return [each.type for each in self.functions if each.type in network.shared_types]

    def check_against(self, network: Network, place: str = "") -> None:
        """Raise `InputError` if the chain names a node or host that `network` lacks."""
        find_ends(network, self.source, self.destination, place)
        for index, function in enumerate(self.functions):
            for position, node in enumerate(function.allowed_nodes or ()):
                network.require_node(
                    node, join_place(place, "functions", index, "allowed_nodes", position)
                )

    def fitted_to(self, network: Network) -> "Chain":
        """A chain passes an appliance once at most, so functions of its type go `apart`."""
        groups = [
            names
            for kind in sorted(network.appliance_types)
            if len(names := tuple(each.name for each in self.functions if each.type == kind)) > 1
            and names not in self.apart
        ]
        return self.model_copy(update={"apart": (*self.apart, *groups)}) if groups else self

    def allowing(self, nodes: Sequence[Collection[str] | None]) -> "Chain":
        """With these as each function's `allowed_nodes`."""
        functions = tuple(
            function.model_copy(update={"allowed_nodes": None if listed is None else tuple(listed)})
            for function, listed in zip(self.functions, nodes, strict=True)
        )
        return self.model_copy(update={"functions": functions})

    def document(self) -> dict[str, Any]:
        """Plain data that reads back as this chain."""
        return self.model_dump(mode="json", exclude_none=True)


class PlacementSpec(Schema):
    """A `Placement` as a user writes it."""

    nodes: tuple[Name, ...]
    segments: tuple[tuple[Name, ...], ...]
    branches: tuple[tuple[Name, ...], ...] = ()

    def placement(self) -> "Placement":
        return Placement(self.nodes, self.segments, self.branches)


@dataclass(frozen=True)
class Placement:
    """Where one chain's functions run, and which way its packets go.

    Attributes:
        nodes: A node's name for each function.
        segments: A path of node names from the source to the first function, between each two, and
            from the last to the destination. `("A",)` stays within node A.
        branches: Where a chain has several sources, the first segment of each but the first.

    >>> sfclab.Placement(nodes=("B",), segments=(("A", "B"), ("B", "C"))).document()
    {'nodes': ['B'], 'segments': [['A', 'B'], ['B', 'C']]}
    """

    nodes: tuple[str, ...]
    segments: tuple[tuple[str, ...], ...]
    branches: tuple[tuple[str, ...], ...] = ()

    @property
    def entries(self) -> tuple[tuple[str, ...], ...]:
        """Each source's first segment."""
        return (*self.segments[:1], *self.branches)

    @property
    def paths(self) -> tuple[tuple[str, ...], ...]:
        """The segments, and then the branches."""
        return (*self.segments, *self.branches)

    @classmethod
    def from_document(cls, row: Mapping[str, Any]) -> "Placement":
        """From a chain's row in a result, or any mapping with `nodes` and `segments`."""
        segments, branches = row["segments"], row.get("branches") or ()
        return cls(tuple(row["nodes"]), tuple(map(tuple, segments)), tuple(map(tuple, branches)))

    def document(self) -> dict[str, Any]:
        """As plain data, which a REST request takes as its `placement`."""
        document = {"nodes": list(self.nodes), "segments": list(map(list, self.segments))}
        return document | ({"branches": list(map(list, self.branches))} if self.branches else {})


class Submission(Chain):
    """A chain, with a `placement` if it is not left to the solver."""

    placement: PlacementSpec | None = None

    def split(self) -> tuple[Chain, Placement | None]:
        keys = dict(self)
        given = keys.pop("placement")
        return Chain.model_construct(**keys), given and given.placement()

    def short_document(self) -> dict[str, Any]:
        """Plain data without the defaults, as a person would write it."""
        document = self.model_dump(mode="json", exclude_defaults=True)
        for index, function in enumerate(document["functions"]):
            if function.get("name") == function["type"]:
                del function["name"]
            if function.keys() == {"type"}:
                document["functions"][index] = function["type"]
        return document
