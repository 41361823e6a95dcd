"""The built-in function types and their `config`."""

from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from placement.model.match import Match
from topologies.addresses import unicast
from topologies.reading.schema import NUMBER, ONE_OR_MORE, Schema

# nftables' token bucket overflows 64 bits a little above this.
MAX_RATE_MBPS = 100_000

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
}
