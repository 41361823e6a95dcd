"""Where a priority splits connections: one chain gets their requests, and another their replies."""

from collections import defaultdict

from controller_app.steering.classifiers import Claim, claims, takes_opposite
from controller_app.steering.deployment import Deployment
from topologies.network import Network


class Precedence:
    """One thread at a time may change it, and any may ask."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._deployments: dict[str, Deployment] = {}
        # By priority, node and chain.
        self._claims: dict[int, dict[str, dict[str, list[Claim]]]] = defaultdict(dict)
        self._splits: dict[str, dict[str, str]] = defaultdict(dict)  # words, by the two chains

    def warnings(self, name: str) -> list[str]:
        return list(self._splits.get(name, {}).copy().values())

    def note(self, name: str, deployment: Deployment | None) -> None:
        old = self._deployments.pop(name, None)
        if deployment is not None:
            self._deployments[name] = deployment
            if old and (old.chain, old.translation()) == (
                deployment.chain,
                deployment.translation(),
            ):
                return
        if old is not None:
            for by_chain in self._claims[old.chain.priority].values():
                by_chain.pop(name, None)
            for other in self._splits.pop(name, ()):
                del self._splits[other][name]
        for claim in claims(self._network, deployment) if deployment else ():
            for priority, by_node in self._claims.items():
                rivals = by_node.get(claim.node, {}) if priority != claim.priority else {}
                for other, listed in rivals.items():
                    for each in listed:
                        self._compare((name, claim), (other, each))
            at_node = self._claims[claim.priority].setdefault(claim.node, {})
            at_node.setdefault(name, []).append(claim)

    def _compare(self, *both: tuple[str, Claim]) -> None:
        (loser, low), (winner, high) = sorted(both, key=lambda each: each[1].priority)
        if (
            low.span[0] > high.span[1]
            or high.span[0] > low.span[1]
            or low.hosts.isdisjoint(high.hosts)
        ):
            return
        below, above = self._deployments[loser], self._deployments[winner]
        # After a NAT, replies go to an address that only the chain's own packets have.
        takes_replies = below.chain.symmetric and not below.translation().source
        leaves_replies = not (high.reply or low.reply or above.chain.symmetric) and takes_replies
        if not (takes_opposite(high, low) or leaves_replies) or not high.overlaps(low):
            return
        lost = "replies" if low.reply else "requests"
        effect = "connections may break; narrow one of the matches"
        if leaves_replies:
            effect = f"their replies still pass chain {loser}; make chain {winner} symmetric"
        self._splits[loser][winner] = self._splits[winner][loser] = (
            f"chain {winner} has the higher priority and takes {lost} of chain {loser} at "
            f"{low.node}, so {effect}"
        )
