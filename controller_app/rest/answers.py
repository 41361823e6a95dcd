"""What the routes answer. Each answer is checked against its model, which OpenAPI describes."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, WrapValidator

from placement.model.chain import Chain
from topologies.network import Duplex, Protection, Unchained

# For a key that may be left out. A plain default would be published as its value.
_OPTIONAL: Any = Field(default_factory=lambda: None)


class _Answer(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Placed(_Answer):
    """A node for each function, and a path for each segment."""

    nodes: list[str]
    segments: list[list[str]]
    branches: list[list[str]] = _OPTIONAL


class Solve(_Answer):
    """How good the placement was, given the chains admitted before it."""

    status: Literal["optimal", "feasible"]
    added_objective: float
    lower_bound: float | None
    gap: float | None


class InstanceRow(_Answer):
    """What runs one function. `counters` come only with a single chain."""

    name: str
    id: str
    node: str
    inside_port: int
    outside_port: int
    type: str
    mode: Literal["wire", "routed", "tap"]
    source_address: str | None
    virtual_address: str | None
    shared: bool
    appliance: str | None
    counters: dict[str, int] | None = _OPTIONAL


class Logs(_Answer):
    """The end of a function's output. Its latest instance has its files in `folder`, at `node`."""

    instance: str
    node: str
    folder: str | None
    lines: list[str]


class _Measured(_Answer):
    sent: int
    received: int
    median_ms: float | None
    mean_ms: float | None
    p99_ms: float | None
    model_ms: float | None
    calibrated_model_ms: float | None


class SourceMeasurement(_Measured):
    source: str


class Measurement(_Measured):
    """The latest `Reading`. It is `current` until the chain changes or moves."""

    sources: list[SourceMeasurement]
    worst_source: str | None
    load: Literal["idle", "declared"]
    round_trip: bool
    faults: list[str]
    measured_at: str
    current: bool


class SourceRow(_Answer):
    source: str
    latency_ms: float | None
    idle_latency_ms: float | None


class Row(Placed):
    """One chain. The latency of a full queue is null. `traffic` comes only with a single chain."""

    name: str
    accepted: bool
    state: Literal["active", "pending", "down", "planned"]
    reason: str = _OPTIONAL
    warnings: list[str]
    functions: list[str]
    latency_ms: float | None
    idle_latency_ms: float | None
    worst_latency_ms: float | None = _OPTIONAL
    sources: list[SourceRow] = _OPTIONAL
    max_latency_ms: float | None
    latency_terms_ms: dict[str, float | None]
    cost_terms: dict[str, float]
    solve: Solve
    instances: list[InstanceRow]
    request: Annotated[Chain, WrapValidator(lambda written, _: written)]  # `Chain` itself wrote it
    measurement: Measurement | None
    traffic: dict[str, int] | None = _OPTIONAL


# Each row is dropped once checked: thousands held at once would set off the garbage collector.
_DROPPED = AfterValidator(lambda row: None)


class Rows(_Answer):
    chains: list[Annotated[Row, _DROPPED]]


class Applied(Rows):
    """The rows of the set's chains, in its order, and the names by what became of each chain."""

    dry_run: bool
    added: list[str]
    changed: list[str]
    unchanged: list[str]
    removed: list[str]


class Refused(_Answer):
    name: str
    accepted: Literal[False]
    reason: str
    constraint: str
    shortfall: float | None


class Rehearsed(_Answer):
    chains: list[Annotated[Row | Refused, _DROPPED]]


class _State(_Answer):
    state: Literal["up", "down"]
    reason: str = _OPTIONAL


class ServerState(_State):
    """A capacity of null is no limit."""

    drained: bool
    cpu: float
    cpu_load: float
    memory_gb: float | None
    memory_load_gb: float
    storage_gb: float | None
    storage_load_gb: float


class NodeState(_State):
    name: str
    datapath_id: int
    lon: float | None
    lat: float | None
    server: ServerState | None


class LinkState(_State):
    """`load_mbps` is that of the busier direction. With protection, `detour` leads from a to b."""

    a: str
    b: str
    delay_ms: float
    bandwidth_mbps: float
    load_mbps: float
    a_to_b_mbps: float
    b_to_a_mbps: float
    detour: list[str] | None = _OPTIONAL


class Unprotected(_Answer):
    """A link that has no detour, or whose detour lacks the capacity for its chains."""

    a: str
    b: str
    reason: str


class ApplianceState(_State):
    name: str
    type: str
    node: str
    drained: bool
    shared: bool
    capacity_mbps: float
    load_mbps: float
    chains: int


class HostRow(_Answer):
    """`mac` is the one last learned, or else the file's. `ip` is null until it has a lease."""

    name: str
    node: str
    ip: str | None
    mac: str | None
    ip6: str | None
    port: int
    addresses: list[str]
    routes: list[str]
    dhcp_server: bool


class Network(_Answer):
    """It is `repairing` while chains have yet to follow a change in what is in service."""

    duplex: Duplex
    nodes: list[NodeState]
    links: list[LinkState]
    appliances: list[ApplianceState]
    hosts: list[HostRow]
    function_types: list[str]
    testbed: bool
    repairing: bool
    protection: Protection
    unchained: Unchained
    unprotected: list[Unprotected]
    warnings: list[str]


class Position(_Answer):
    name: str
    x: float
    y: float


class Layout(_Answer):
    """The `moved` nodes are too far away to draw where they are."""

    nodes: list[Position]
    on_coordinates: bool
    moved: list[str]


class Moved(_Answer):
    name: str
    functions: list[str]
    from_: Placed = Field(alias="from")
    to: Placed


class Stuck(_Answer):
    name: str
    reason: str


class Moves(_Answer):
    """Draining gives the `node`, and re-optimising the two objectives."""

    dry_run: bool
    node: str = _OPTIONAL
    objective_before: float = _OPTIONAL
    objective_after: float = _OPTIONAL
    moves: list[Moved]
    stuck: list[Stuck]


class Step(_Answer):
    """A rule that the packet hits, and the `function` that this sends it to, if any."""

    node: str
    table: int
    priority: int
    cookie: str
    chain: str | None
    match: str
    actions: str
    function: str = _OPTIONAL


class Trace(_Answer):
    outcome: Literal["delivered", "dropped", "unknown"]
    reason: str
    chain: str | None
    functions: list[str]
    host: str | None
    steps: list[Step]
    warnings: list[str]


class Cable(_Answer):
    a: str
    b: str
    a_port: int
    b_port: int
    bandwidth_mbps: float | None
    delay_ms: float | None


class StrayHost(_Answer):
    """`listed` is the file's host on that port, and `moved` the one whose address this one has."""

    node: str
    port: int
    address: str | None
    mac: str
    listed: str | None
    moved: str | None


class Discovery(_Answer):
    """The cables that LLDP has crossed, and how the wiring differs from the lab file's."""

    links: list[Cable]
    differences: list[str]
    strays: list[StrayHost]
    warnings: list[str]
    unprotected: list[Unprotected]


class Liveness(_Answer):
    status: Literal["ok"]


class BadInput(_Answer):
    place: str
    cause: str


class Problem(_Answer):
    """RFC 9457's. Bad input has `errors`, a refusal the next three, and a refused set `chain`."""

    type: str
    title: str
    status: int
    detail: str
    errors: list[BadInput] = _OPTIONAL
    reason: str = _OPTIONAL
    constraint: str = _OPTIONAL
    shortfall: float | None = _OPTIONAL
    chain: str = _OPTIONAL
