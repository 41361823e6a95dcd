"""How a file writes datapath ids, ports, MAC addresses, routes and the address of an agent."""

import re
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_interface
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


def unicast(role: str) -> AfterValidator:
    """Refuses an address that no one machine can have, as unfit for `role`."""

    def check(ip: IPv4Address | IPv6Address) -> IPv4Address | IPv6Address:
        local = ip.packed[0] == 0 if ip.version == 4 else ip.is_link_local or "%" in str(ip)
        if ip.is_multicast or ip.is_loopback or ip.is_reserved or local:
            raise ValueError(f"{ip} cannot be {role}")
        return ip

    return AfterValidator(check)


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
    if given is None or "%" in str(value) or not isinstance(value, str):
        raise ValueError(
            f"should be a prefix such as 0.0.0.0/0 or 10.9.0.0/16, not {quoted(value)}"
        )
    prefix = given.network
    if given.ip != prefix.network_address:
        raise ValueError(f"{given} has bits set beyond its length; did you mean {prefix}?")
    if prefix.is_loopback:
        raise ValueError(f"{prefix} cannot lie behind a gateway")
    return prefix


Route = Annotated[IPv4Network | IPv6Network, PlainValidator(_route)]
DatapathId = Annotated[int, BeforeValidator(_datapath_id)]
Port = Annotated[int, Field(ge=1, le=MAX_PORT), NUMBER]
Mac = Annotated[str, AfterValidator(_unicast_mac)]
AgentAddress = Annotated[str, AfterValidator(_agent)]
