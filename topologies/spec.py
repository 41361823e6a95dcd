"""The `network` section of a scenario file, as written. `topologies.build` resolves it."""

from ipaddress import IPv4Address
from typing import Annotated

from pydantic import AfterValidator, Field, field_validator

from topologies.network import Duplex
from topologies.schema import LARGEST_FIGURE, NUMBER, Amount, Name, Positive, Schema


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


class LinkFigures(Schema):
    bandwidth_mbps: Positive | None = None
    delay_ms: Amount | None = None
    price: Amount = 0


class LinkSpec(LinkFigures):
    a: Name
    b: Name
    length_km: Amount | None = None


def unicast(role: str) -> AfterValidator:
    """Refuses an address that no one machine can have, as unfit for `role`."""

    def check(ip: IPv4Address) -> IPv4Address:
        if ip.is_multicast or ip.is_loopback or ip.is_reserved or ip.packed[0] == 0:
            raise ValueError(f"{ip} cannot be {role}")
        return ip

    return AfterValidator(check)


class HostSpec(Schema):
    name: Name
    node: Name
    ip: Annotated[IPv4Address, unicast("the address of a host")] | None = None
    mac: str | None = None

    @field_validator("mac")
    @classmethod
    def _unicast_mac(cls, mac: str | None) -> str | None:
        if mac is None:
            return None
        try:
            octets = bytes.fromhex(mac.replace(":", " ").replace("-", " "))
        except ValueError:
            octets = b""
        if len(octets) != 6 or octets[0] & 1 or not any(octets):
            raise ValueError("should be a unicast MAC address, such as 02:00:00:00:00:01")
        return octets.hex(":")


class SharedTypeSpec(Schema):
    type: Name
    capacity_mbps: Annotated[float, Field(ge=1e-6, le=LARGEST_FIGURE), NUMBER]
    cpu: Amount = 1
    memory_gb: Amount = 0
    storage_gb: Amount = 0
    license_price: Amount = 0


class Defaults(Schema):
    server: ServerSpec | None = None
    link: LinkFigures | None = None


class NetworkSpec(Schema):
    topology: str | None = None
    defaults: Defaults | None = None
    nodes: tuple[NodeSpec, ...] = ()
    links: tuple[LinkSpec, ...] = ()
    hosts: tuple[HostSpec, ...] | None = None
    duplex: Duplex = "full"
    packet_bytes: Annotated[int, Field(ge=1, le=65535), NUMBER] = 1000
    switch_delay_ms: Amount = 0
    watt_price: Amount = 0
    shared_instances: tuple[SharedTypeSpec, ...] = ()
