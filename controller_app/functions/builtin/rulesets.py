"""The nftables rules of the functions that run in the kernel.

Only checked numbers, addresses and fixed words are written into a ruleset; no text from a request.
"""

import math
from collections.abc import Callable, Iterator

from controller_app.functions.builtin.configs import (
    FirewallConfig,
    NatConfig,
    RateLimiterConfig,
    checked_balancing,
)
from controller_app.functions.driver import INSIDE, OUTSIDE, Instance
from placement.model.match import ICMPV6, Match, protocol_number

TABLE = "sfclab"
# A routed function's packets are marked with the port that they came in by.
MARKS = {INSIDE: 0x1000_0000, OUTSIDE: 0x2000_0000}


def _firewall(instance: Instance) -> str:
    config = FirewallConfig.model_validate(instance.config)
    outcome = {"accept": "counter name accepted accept", "drop": "counter name dropped drop"}
    rules = [
        f'iifname "{OUTSIDE}" ct state established,related {outcome["accept"]}',
        f'iifname "{OUTSIDE}" {outcome[config.unsolicited]}',
        # A firewall that sees one direction only would find most of a TCP connection invalid.
        *([f"ct state invalid {outcome['drop']}"] if instance.symmetric else []),
        *(f"{each} {outcome['drop']}" for match in config.deny for each in _expressions(match)),
        f"ct state related {outcome['accept']}",  # the ICMP errors of connections that it let by
        *(f"{each} {outcome['accept']}" for match in config.allow for each in _expressions(match)),
        outcome[config.default],
    ]
    forward = _chain("screen", "filter hook forward priority 0", rules)
    return take_frames() + _table("inet", ["accepted", "dropped"], forward)


def _nat(instance: Instance) -> str:
    address = NatConfig.model_validate(instance.config).address
    drop = "counter name dropped drop"
    screen = [f"ct state invalid {drop}", f'iifname "{OUTSIDE}" ct state new {drop}']
    translate = [f'oifname "{OUTSIDE}" counter name connections snat to {address}']
    chains = _chain("screen", "filter hook forward priority 0", screen)
    chains += _chain("translate", "nat hook postrouting priority 100", translate)
    return take_frames() + _table("ip", ["connections", "dropped"], chains)


def _load_balancer(instance: Instance) -> str:
    """A hash picks the back end, so that a connection keeps it when the instance is replaced.

    What comes from outside passes: a back end's direct clients get their replies this way too.
    """
    virtual, backends, port = checked_balancing(instance.config)
    listed = ", ".join(f"{index} : {backend}" for index, backend in enumerate(backends))
    pick = f"mod {len(backends)} seed 0x5fc map {{ {listed} }}"
    taken = f'iifname "{INSIDE}" ip daddr {virtual}'
    translate = [
        f"{taken} meta l4proto {protocol} counter name connections "
        f"dnat to jhash ip saddr . {protocol} sport {pick}{f' : {port}' if port else ''}"
        for protocol in ("tcp", "udp")
    ]
    translate.append(f"{taken} counter name connections dnat to jhash ip saddr {pick}")
    counters = {backend: f"connections_{backend}" for backend in backends}
    count = [f"ct status dnat ip daddr {each} counter name {n}" for each, n in counters.items()]
    chains = _chain("translate", "nat hook prerouting priority -100", translate)
    chains += _chain("count", "nat hook postrouting priority 100", count)
    # What still has the virtual address belongs to no connection, and could not be translated.
    screen = [f"{taken} counter name dropped drop"]
    chains += _chain("screen", "filter hook forward priority 0", screen)
    return take_frames() + _table("ip", ["connections", *counters.values(), "dropped"], chains)


def _monitor(instance: Instance) -> str:
    protocols = ["tcp", "udp", "icmp"]
    rules = [f"meta l4proto {protocol} counter name {protocol}_packets" for protocol in protocols]
    rules.append(f"meta l4proto {ICMPV6} counter name icmp_packets")
    return _table("netdev", [f"{protocol}_packets" for protocol in protocols], _pass_frames(rules))


def _rate_limiter(instance: Instance) -> str:
    rate_mbps = RateLimiterConfig.model_validate(instance.config).rate_mbps
    if rate_mbps is None:
        raise ValueError("a rate-limiter needs its rate_mbps")
    # The bucket holds a second's worth, plus a burst that lets a jumbo frame pass at any rate.
    limit = f"limit rate over {math.ceil(rate_mbps * 1e6 / 8)} bytes/second burst 10000 bytes"
    return _table("netdev", ["dropped"], _pass_frames([f"{limit} counter name dropped drop"]))


RULESETS: dict[str, Callable[[Instance], str]] = {
    "firewall": _firewall,
    "nat": _nat,
    "monitor": _monitor,
    "rate-limiter": _rate_limiter,
    "load-balancer": _load_balancer,
}


def _expressions(match: Match) -> Iterator[str]:
    """One for each IP version that the match covers."""
    for version in [match.version] if match.version else [4, 6]:
        ip = "ip" if version == 4 else "ip6"
        fields = {
            "meta nfproto": f"ipv{version}",
            "meta l4proto": match.protocol and protocol_number(match.protocol, version),
            f"{ip} saddr": match.src,
            f"{ip} daddr": match.dst,
            f"{ip} dscp": match.dscp,
            f"{match.protocol} sport": match.src_port,
            f"{match.protocol} dport": match.dst_port,
        }
        yield " ".join(f"{field} {value}" for field, value in fields.items() if value is not None)


def take_frames() -> str:
    """Frames are addressed to the next host, so tell the IP stack that they are its own."""
    chains = (
        _ingress(port, [f"meta pkttype set host meta mark set {mark}"])
        for port, mark in MARKS.items()
    )
    return _table("netdev", [], "".join(chains))


def _pass_frames(rules: list[str]) -> str:
    directions = ((INSIDE, OUTSIDE), (OUTSIDE, INSIDE))
    return "".join(_ingress(port, [*rules, f'fwd to "{other}"']) for port, other in directions)


def _ingress(port: str, rules: list[str]) -> str:
    return _chain(f"from_{port}", f'filter hook ingress device "{port}" priority 0', rules)


def _chain(name: str, hook: str, rules: list[str]) -> str:
    return "\n".join([f"chain {name} {{", f"type {hook};", *rules, "}\n"])


def _table(family: str, counters: list[str], chains: str) -> str:
    declared = "".join(f"counter {name} {{}}\n" for name in counters)
    return f"table {family} {TABLE} {{\n{declared}{chains}}}\n"
