"""The `network` section of a scenario file, as written. `topologies.build` resolves it."""

from ipaddress import IPv4Address
from typing import Annotated, Any

from pydantic import Field, StrictBool

from topologies.addresses import (
    AgentAddress,
    DatapathId,
    HostIPv4s,
    HostIPv6s,
    Mac,
    Port,
    Routes,
    unicast,
)
from topologies.mininet_options import MininetSpec
from topologies.network import Duplex, Protection, QueueModel, Unchained
from topologies.reading.schema import (
    NUMBER,
    Amount,
    Divisor,
    Name,
    Positive,
    Schema,
    Share,
)

_MOST_BUFFER_PACKETS = 100_000


class ServerSpec(Schema):
    cpu: Positive | None = None
    memory_gb: Amount | None = None
    storage_gb: Amount | None = None
    cpu_price: Amount = 0
    memory_price: Amount = 0
    storage_price: Amount = 0
    site_price: Amount = 0
    idle_watts: Amount = 0
    peak_watts: Amount = 0
    virtualization_delay_ms: Amount = 0
    types: tuple[Name, ...] | None = None


class NodeSpec(Schema):
    name: Name
    server: ServerSpec | None = None
    lon: Annotated[float, Field(ge=-180, le=360), NUMBER] | None = None
    lat: Annotated[float, Field(ge=-90, le=90), NUMBER] | None = None
    x: Annotated[float, NUMBER] | None = None
    y: Annotated[float, NUMBER] | None = None
    datapath_id: DatapathId | None = None
    agent: AgentAddress | None = None


class LinkFigures(Schema):
    bandwidth_mbps: Positive | None = None
    delay_ms: Amount | None = None
    price: Amount = 0
    loss: Share | None = None
    jitter_ms: Amount | None = None
    buffer_packets: Annotated[int, Field(ge=1, le=_MOST_BUFFER_PACKETS), NUMBER] | None = None


class LinkSpec(LinkFigures):
    a: Name
    b: Name
    length_km: Amount | None = None
    a_port: Port | None = None
    b_port: Port | None = None


class HostEntry(Schema):
    """With `mininet`, one that names a host of that topology needs no `node`."""

    name: Name
    node: Name | None = None
    ip: HostIPv4s | None = None
    ip6: HostIPv6s | None = None
    mac: Mac | None = None
    port: Port | None = None
    routes: Routes = ()
    dhcp_server: StrictBool = False
    delay_ms: Amount | None = None
    bandwidth_mbps: Positive | None = None


class HostSpec(HostEntry):
    node: Name


class ApplianceSpec(Schema):
    name: Name
    type: Name
    node: Name
    inside_port: Port
    outside_port: Port
    capacity_mbps: Positive
    delay_ms: Amount = 0
    shared: StrictBool | None = None
    rewrites_headers: StrictBool | None = None
    source_address: Annotated[IPv4Address, unicast("a source address")] | None = None
    inside_mac: Mac | None = None
    outside_mac: Mac | None = None


class SharedTypeSpec(Schema):
    type: Name
    capacity_mbps: Divisor
    cpu: Amount = 1
    memory_gb: Amount = 0
    storage_gb: Amount = 0
    license_price: Amount = 0


class Defaults(Schema):
    server: ServerSpec | None = None
    link: LinkFigures | None = None


class NetworkSpec(Schema):
    topology: Any = None  # a name, a file, or from Python an object
    mininet: MininetSpec | None = None
    defaults: Defaults | None = None
    nodes: tuple[NodeSpec, ...] = ()
    links: tuple[LinkSpec, ...] = ()
    hosts: tuple[HostEntry, ...] | None = None
    duplex: Duplex = "full"
    packet_bytes: Annotated[int, Field(ge=1, le=65535), NUMBER] = 1000
    queue_model: QueueModel = "mm1"
    switch_delay_ms: Amount = 0
    watt_price: Amount = 0
    shared_instances: tuple[SharedTypeSpec, ...] = ()
    appliances: tuple[ApplianceSpec, ...] = ()
    masked_ports: StrictBool | None = None
    protection: Protection = "none"
    unchained: Unchained = "forward"
