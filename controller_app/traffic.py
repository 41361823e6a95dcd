"""Which packets a chain takes at each of its ends, and whether two chains claim the same ones."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

from controller_app.deployment import Deployment
from placement.match import Match
from topologies.network import Network


@dataclass(frozen=True)
class Claim:
    """Packets from the hosts at `node`. The match always has a `dst`."""

    node: str
    match: Match
    priority: int
    reply: bool


def claims(network: Network, deployment: Deployment) -> list[Claim]:
    chain = deployment.chain
    match = chain.match

    def prefixes(stated: IPv4Network | None, node: str) -> list[IPv4Network]:
        return [stated] if stated else [IPv4Network(host.ip) for host in network.hosts_at[node]]

    found = [
        Claim(chain.source, match.model_copy(update={"dst": dst}), chain.priority, reply=False)
        for dst in prefixes(match.dst, chain.destination)
    ]
    if chain.symmetric:
        # A reply need not keep the DSCP, and a translator may choose another source port.
        address = deployment.source_address
        found += [
            Claim(
                chain.destination,
                Match.model_construct(
                    protocol=match.protocol,
                    src=match.dst,
                    dst=dst,
                    src_port=match.dst_port,
                    dst_port=None if address else match.src_port,
                ),
                chain.priority,
                reply=True,
            )
            for dst in prefixes(IPv4Network(address) if address else match.src, chain.source)
        ]
    return found


class ClaimIndex:
    """The admitted chains' claims, by node."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._at: dict[str, dict[str, list[Claim]]] = {node.name: {} for node in network.nodes}

    def add(self, deployment: Deployment) -> None:
        for claim in claims(self._network, deployment):
            self._at[claim.node].setdefault(deployment.chain.name, []).append(claim)

    def remove(self, deployment: Deployment) -> None:
        for node in (deployment.chain.source, deployment.chain.destination):
            self._at[node].pop(deployment.chain.name, None)

    def conflict(self, deployment: Deployment) -> str | None:
        """Why a switch could not tell this chain's packets from another's, if that is so."""
        for claim in claims(self._network, deployment):
            for name, others in self._at[claim.node].items():
                for other in others if name != deployment.chain.name else ():
                    if other.priority == claim.priority and other.match.overlaps(claim.match):
                        return (
                            f"its {'replies overlap' if claim.reply else 'match overlaps'} "
                            f"{'the replies' if other.reply else 'the match'} of chain {name} at "
                            f"{claim.node}; narrow one of them, or give them different priorities"
                        )
        return None

    def leads_to(self, node: str, address: IPv4Address) -> bool:
        """Whether some chain takes packets from `node`'s hosts to `address`."""
        return any(
            claim.match.dst is not None and address in claim.match.dst
            for listed in self._at[node].values()
            for claim in listed
        )
