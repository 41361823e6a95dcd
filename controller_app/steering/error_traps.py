"""The rules that hand ICMP errors to the controller, where a chain's own would lose them.

Only the packet that an error quotes says whose it is, and a switch cannot read that. `error_relay`
sends each one on.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from controller_app.openflow.headers import Fields, prefix_fields
from controller_app.openflow.rules import (
    CONTROLLER_PORT,
    ENTRY_TABLE,
    ETH_TYPES,
    UNTAGGED,
    Rule,
    Stage,
    make_rule,
)
from controller_app.steering.classifiers import Claim, claims, reply_claims
from controller_app.steering.deployment import Deployment
from placement.model.match import protocol_number
from topologies.network import Network
from topologies.wiring import Wiring

_Types = Mapping[int, tuple[int, ...]]  # by IP version

TRAP_PRIORITY = 19_000  # above every chain
# Unreachable, time exceeded and parameter problem; and for IPv6, packet too big.
ERROR_TYPES: _Types = {4: (3, 11, 12), 6: (1, 2, 3, 4)}
_TIME_EXCEEDED: _Types = {4: (11,), 6: (3,)}


def may_miss_errors(deployment: Deployment) -> bool:
    """Whether an error about one of its packets can fail its match."""
    match = deployment.chain.match
    stated = match.protocol, match.src, match.dst, match.dscp, deployment.virtual_address
    return any(each is not None for each in stated)


def needs_end_traps(network: Network, deployment: Deployment) -> bool:
    """Not if its match takes its errors along, or plain forwarding is sure to deliver them."""
    chain, match, translation = deployment.chain, deployment.chain.match, deployment.translation()
    if chain.symmetric and not may_miss_errors(deployment):
        return False
    # An error may be taken by a wider chain of lower priority, or by one for all of ICMP.
    may_stray = chain.symmetric and (chain.priority > 0 or match.protocol == "icmp")
    return any(translation) or may_stray or network.unchained == "drop"


def end_traps(network: Network, wiring: Wiring, deployment: Deployment) -> Iterator[Rule]:
    """On the hosts' ports."""
    chain = deployment.chain
    ends, taken = chain.ends(network), claims(network, deployment)
    is_routed = any(host.routes for host in (*ends.senders, *ends.destination.hosts))
    for claim in taken if chain.symmetric else reply_claims(network, deployment):
        assert claim.match.dst is not None
        # A gateway's prefixes are many, so they are not spelt out.
        is_wide = is_routed and claim.match.dst.num_addresses > 1
        bound = {} if is_wide else prefix_fields("dst", claim.match.dst)
        for host in claim.end.hosts if claim.is_known else ():
            match = {"in_port": wiring.host_port[host.name], "vlan_vid": UNTAGGED}
            yield from traps(claim.node, match | bound, [claim])


def inside_traps(deployment: Deployment, taken: Sequence[Claim]) -> Iterator[Rule]:
    """For a one-way chain, which has no other rule for what a function sends back.

    Errors of every kind pass a translator. Any other router sends only its own time exceeded.
    """
    for each in deployment.instances:
        if each.translates or each.mode == "routed":
            match = {"in_port": each.inside_port, "vlan_vid": UNTAGGED}
            types = ERROR_TYPES if each.translates else _TIME_EXCEEDED
            yield from traps(each.node, match, taken, types=types)


def traps(
    node: str,
    match: Fields,
    taken: Iterable[Claim],
    table: int = ENTRY_TABLE,
    types: _Types = ERROR_TYPES,
) -> Iterator[Rule]:
    """For the IP versions of `taken`."""
    for version in sorted({claim.match.version or 4 for claim in taken}):
        icmp = {"eth_type": ETH_TYPES[version], "ip_proto": protocol_number("icmp", version)}
        for kind in types[version]:
            fields = match | icmp | {f"icmpv{version}_type": kind}
            actions = [("output", CONTROLLER_PORT)]
            yield make_rule(node, Stage.TRANSIT, TRAP_PRIORITY, fields, actions, table)
