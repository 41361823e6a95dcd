"""Which packets a chain takes. Firewall rules are written the same way."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Literal, NamedTuple

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from topologies.reading.errors import InputError, quoted
from topologies.reading.schema import NUMBER, Schema

PROTOCOL_NUMBERS = {"icmp": 1, "tcp": 6, "udp": 17}
ICMPV6 = 58

IPNetwork = IPv4Network | IPv6Network


def protocol_number(protocol: str, version: int | None) -> int:
    return ICMPV6 if (protocol, version) == ("icmp", 6) else PROTOCOL_NUMBERS[protocol]


class PortRange(NamedTuple):
    first: int
    last: int

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"


def _ports(value: object) -> PortRange:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    found = re.fullmatch(r"\s*([0-9]{1,5})\s*(?:-\s*([0-9]{1,5})\s*)?", str(value))
    if found:
        ports = PortRange(int(found[1]), int(found[2] or found[1]))
        if ports.first <= ports.last and 1 <= ports.last <= 65535:
            return ports
    raise ValueError(
        f'should be a port from 1 to 65535 or a range such as "8000-8080", not {quoted(value)}'
    )


def _prefix(value: object) -> IPNetwork:
    try:
        prefix = ip_network(str(value).strip(), strict=False)
    except ValueError:
        raise ValueError(
            f"should be an address or a prefix such as 10.0.0.0/24, not {quoted(value)}"
        ) from None
    if "%" in str(value):
        raise ValueError(f"{quoted(value)} names an interface, which a switch cannot match")
    return prefix


def _lower_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


Ports = Annotated[
    PortRange,
    PlainValidator(_ports),
    PlainSerializer(lambda ports: ports.first if ports.first == ports.last else str(ports)),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "integer", "minimum": 1, "maximum": 65535},
                {"type": "string", "pattern": "^[0-9]+-[0-9]+$"},
            ]
        }
    ),
]
Prefix = Annotated[
    IPNetwork,
    PlainValidator(_prefix),
    PlainSerializer(str),
    WithJsonSchema({"type": "string", "examples": ["10.0.0.0/24", "2001:db8::/32"]}),
]


class Match(Schema):
    """Header fields of IP packets. An absent field matches anything, and `icmp` is ICMPv6 too."""

    protocol: Annotated[Literal["tcp", "udp", "icmp"], BeforeValidator(_lower_case)] | None = None
    src: Prefix | None = None
    dst: Prefix | None = None
    src_port: Ports | None = None
    dst_port: Ports | None = None
    dscp: Annotated[int, Field(ge=0, le=63), NUMBER] | None = None

    @model_validator(mode="after")
    def _ports_have_a_protocol(self) -> "Match":
        if self.has_ports and self.protocol not in ("tcp", "udp"):
            raise InputError("protocol", "should be tcp or udp in a match that has a port")
        if self.src is not None and self.dst is not None and self.src.version != self.dst.version:
            raise InputError("dst", f"is IPv{self.dst.version}, and src is IPv{self.src.version}")
        return self

    @property
    def version(self) -> int | None:
        """4 or 6, if an address says which."""
        return next((prefix.version for prefix in (self.src, self.dst) if prefix is not None), None)

    @property
    def has_ports(self) -> bool:
        return self.src_port is not None or self.dst_port is not None

    def overlaps(self, other: "Match") -> bool:
        """Whether some packet matches both."""
        for a, b in ((self.dst_port, other.dst_port), (self.src_port, other.src_port)):
            if a is not None and b is not None and (a.last < b.first or b.last < a.first):
                return False
        values = (
            (self.version, other.version),
            (self.protocol, other.protocol),
            (self.dscp, other.dscp),
        )
        prefixes = ((self.src, other.src), (self.dst, other.dst))
        return all(a is None or b is None or a == b for a, b in values) and all(
            a is None or b is None or a.overlaps(b) for a, b in prefixes
        )
