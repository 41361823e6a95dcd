"""The built-in function types and their `config`."""

from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from placement.model.match import Match
from topologies.addresses import unicast
from topologies.reading.errors import quoted
from topologies.reading.schema import NUMBER, ONE_OR_MORE, Name, Schema

# nftables' token bucket overflows 64 bits a little above this.
MAX_RATE_MBPS = 100_000
MAX_BACKENDS = 256

Verdict = Literal["accept", "drop"]


class FirewallConfig(Schema):
    """`deny`, then `allow`, then `default` decide on packets from the chain's source.

    Packets the other way pass if they belong to a known connection, else `unsolicited` decides.
    """

    deny: tuple[Match, ...] = Field(default=(), max_length=1000)
    allow: tuple[Match, ...] = Field(default=(), max_length=1000)
    default: Verdict = "accept"
    unsolicited: Verdict = "drop"


class NatConfig(Schema):
    address: Annotated[IPv4Address, unicast("a source address")] | None = None


def _not_ipv6(value: object) -> object:
    if not isinstance(value, str | IPv4Address) or ":" in str(value):
        raise ValueError(f"should be an IPv4 address, not {quoted(value)}; only IPv4 is translated")
    return value.strip() if isinstance(value, str) else value


class LoadBalancerConfig(Schema):
    """Of every type that translates the destination. `backends` are hosts' names or addresses."""

    virtual_address: Annotated[
        IPv4Address, BeforeValidator(_not_ipv6), unicast("a virtual address")
    ]
    backends: (
        Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_BACKENDS), ONE_OR_MORE]
        | None
    ) = None
    port: Annotated[int, Field(ge=1, le=65535), NUMBER] | None = None


def checked_balancing(
    config: Mapping[str, Any],
) -> tuple[IPv4Address, list[IPv4Address], int | None]:
    """The virtual address, back ends and port of an instance. Raises `ValueError`."""
    checked = LoadBalancerConfig(
        **{key: config.get(key) for key in LoadBalancerConfig.model_fields}
    )
    if not checked.backends:
        raise ValueError("its config has no backends")
    return checked.virtual_address, list(map(IPv4Address, checked.backends)), checked.port


class IdsConfig(Schema):
    model_config = ConfigDict(str_strip_whitespace=False)

    signature: Annotated[
        tuple[Annotated[str, Field(min_length=1, max_length=200)], ...],
        Field(max_length=50),
        ONE_OR_MORE,
    ] = ()
    action: Literal["count", "drop"] = "count"


class MonitorConfig(Schema):
    pass


class RateLimiterConfig(Schema):
    rate_mbps: Annotated[float, Field(gt=0, le=MAX_RATE_MBPS), NUMBER] | None = None


BUILTIN_TYPES: dict[str, type[Schema]] = {
    "firewall": FirewallConfig,
    "nat": NatConfig,
    "ids": IdsConfig,
    "monitor": MonitorConfig,
    "rate-limiter": RateLimiterConfig,
    "load-balancer": LoadBalancerConfig,
}
# They rewrite addresses, and so cannot work with an empty `config`, or stand in for another type.
TRANSLATING_TYPES = ("nat", "load-balancer")
