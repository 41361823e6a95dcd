"""How a file writes datapath ids, ports, MAC addresses, routes and the address of an agent."""

import re
from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_interface
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from topologies.reading.errors import quoted
from topologies.reading.schema import NUMBER

# Higher numbers name OpenFlow's reserved ports.
MAX_PORT = 0xFFFFFF00
AGENT_PATTERN = re.compile(
    r"(?:(?P<scheme>tcp|tls)://)?(?P<host>[\w.-]+|\[[0-9a-f:.]+\]):(?P<port>[0-9]{1,5})",
    re.ASCII | re.IGNORECASE,
)


def _unicast(ip: IPv4Address | IPv6Address, role: str) -> IPv4Address | IPv6Address:
    local = ip.packed[0] == 0 if ip.version == 4 else ip.is_link_local or "%" in str(ip)
    if ip.is_multicast or ip.is_loopback or ip.is_reserved or local:
        raise ValueError(f"{ip} cannot be {role}")
    return ip


def unicast(role: str) -> AfterValidator:
    """Refuses an address that no one machine can have, as unfit for `role`."""
    return AfterValidator(partial(_unicast, role=role))


def datapath_text(number: int) -> str:
    return f"0x{number:016x}"


def _datapath_id(value: object) -> int:
    """Switches print 16 hexadecimal digits, which YAML reads as decimal if it can."""
    text = str(value).strip().lower()
    if isinstance(value, int) and len(text) == 16:
        raise ValueError(f"{text} could be decimal or hexadecimal; write it with 0x")
    if isinstance(value, int | str):
        if re.fullmatch(r"0x[0-9a-f]{1,16}|[0-9a-f]{16}|[0-9a-f]{2}([:-][0-9a-f]{2}){7}", text):
            return int(re.sub("[:-]", "", text), 16)
        if re.fullmatch(r"0|[1-9][0-9]{0,19}", text) and int(text) < 2**64:
            return int(text)
    raise ValueError(
        f"should be a datapath id, such as 26, 0x1a or 000000000000001a, not {quoted(value)}"
    )


def _unicast_mac(mac: str) -> str:
    try:
        octets = bytes.fromhex(re.sub("[:.-]", " ", mac))
    except ValueError:
        octets = b""
    if len(octets) != 6 or octets[0] & 1 or not any(octets):
        raise ValueError("should be a unicast MAC address, such as 02:00:00:00:00:01")
    return octets.hex(":")


def _agent(text: str) -> str:
    found = AGENT_PATTERN.fullmatch(text)
    if not found or not 0 < int(found["port"]) < 2**16:
        raise ValueError(f"should be HOST:PORT or tls://HOST:PORT, not {quoted(text)}")
    return text.lower()


def _route(value: object) -> IPv4Network | IPv6Network:
    try:
        given = ip_interface(str(value).strip())
    except ValueError:
        given = None
    if given is None or "%" in str(value) or not isinstance(value, str | IPv4Network | IPv6Network):
        raise ValueError(
            f"should be a prefix such as 0.0.0.0/0 or 10.9.0.0/16, not {quoted(value)}"
        )
    prefix = given.network
    if given.ip != prefix.network_address:
        raise ValueError(f"{given} has bits set beyond its length; did you mean {prefix}?")
    if prefix.is_loopback:
        raise ValueError(f"{prefix} cannot lie behind a gateway")
    return prefix


def _host_address(value: object, version: int) -> IPv4Address | IPv6Address:
    text = str(value).strip()
    try:
        ip = ip_interface(text).ip
    except ValueError:
        advice = "; for a lease, leave it out and name a dhcp_server" * (text.lower() == "dhcp")
        raise ValueError(f"is not a valid IPv{version} address: {quoted(value)}{advice}") from None
    if ip.version != version:
        raise ValueError(
            f"{ip} is an IPv{ip.version} address, so it goes under {_KEYS[ip.version]}"
        )
    if "/" in text:
        raise ValueError(f"should be {ip}, without the prefix length of {quoted(value)}")
    return _unicast(ip_address(text), "the address of a host")


def _one_or_more(read: Callable[[object], object], *, may_be_empty: bool) -> BeforeValidator:
    """A lone value is read here, so that a mistake in it has the key for its place."""

    def listed(given: object) -> object:
        if not isinstance(given, list | tuple):
            return [read(given)]
        if not (given or may_be_empty):
            raise ValueError("should not be empty")
        return given

    return BeforeValidator(listed)


_KEYS = {4: "ip", 6: "ip6"}
_ipv4, _ipv6 = partial(_host_address, version=4), partial(_host_address, version=6)
HostIPv4s = Annotated[
    tuple[Annotated[IPv4Address, PlainValidator(_ipv4)], ...],
    Field(max_length=256),
    _one_or_more(_ipv4, may_be_empty=False),
]
HostIPv6s = Annotated[
    tuple[Annotated[IPv6Address, PlainValidator(_ipv6)], ...],
    Field(max_length=256),
    _one_or_more(_ipv6, may_be_empty=False),
]
Routes = Annotated[
    tuple[Annotated[IPv4Network | IPv6Network, PlainValidator(_route)], ...],
    Field(max_length=1000),
    _one_or_more(_route, may_be_empty=True),
]
DatapathId = Annotated[int, BeforeValidator(_datapath_id)]
Port = Annotated[int, Field(ge=1, le=MAX_PORT), NUMBER]
Mac = Annotated[str, AfterValidator(_unicast_mac)]
AgentAddress = Annotated[str, AfterValidator(_agent)]
