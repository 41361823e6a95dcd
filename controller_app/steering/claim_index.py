"""Whether two chains claim the same packets."""

from collections.abc import Iterable, Iterator

from controller_app.openflow.rules import IPAddress
from controller_app.steering.classifiers import (
    Claim,
    claims,
    foreseen_claims,
    number,
    return_claims,
    share_fragments,
    takes_opposite,
)
from controller_app.steering.deployment import Deployment
from placement.model.chain import Chain
from topologies.network import Host, Network

_Span = tuple[int, int, bool]  # of destinations, and whether they are known


class ClaimIndex:
    """The claims of the deployments that are held. `leads_to` may be called from any thread.

    It knows no lease, so that no new one can make two admitted chains clash.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        # By a node or a side of a shared instance, by span, and by deployment.
        self._at: dict[object, dict[_Span, dict[int, list[tuple[str, Claim]]]]] = {}
        self._filed: dict[int, set[tuple[object, _Span]]] = {}

    def add(self, deployment: Deployment) -> None:
        self._file(id(deployment), deployment.chain.name, self._placed(deployment))

    def foresee(self, chain: Chain) -> str | None:
        """For a chain that is only placed: its `conflict`. Without one, it is added."""
        foreseen = foreseen_claims(self._network, chain)
        if not (conflict := self._conflict(chain.name, foreseen)):
            self._file(id(chain), chain.name, ((claim.node, claim) for claim in foreseen))
        return conflict

    def _file(self, key: int, name: str, placed: Iterable[tuple[object, Claim]]) -> None:
        filed = self._filed[key] = set()
        for place, claim in placed:
            span = *claim.span, claim.is_known
            filed.add((place, span))
            holders = self._at.setdefault(place, {}).setdefault(span, {})
            holders.setdefault(key, []).append((name, claim))

    def remove(self, deployment: Deployment) -> None:
        for place, span in self._filed.pop(id(deployment)):
            del self._at[place][span][id(deployment)]
            if not self._at[place][span]:
                del self._at[place][span]
            if not self._at[place]:
                del self._at[place]

    def conflict(self, deployment: Deployment) -> str | None:
        """Why a switch could not tell this chain's packets from another's, if that is so."""
        return self._conflict(deployment.chain.name, claims(self._network, deployment))

    def _conflict(self, own: str, taken: Iterable[Claim]) -> str | None:
        for claim in taken:
            for name, other in self._near(claim.node, own, claim):
                if claim.hosts.isdisjoint(other.hosts):
                    continue
                if claim.priority == other.priority and claim.overlaps(other):
                    return _overlap_text(claim, other, name)
                if share_fragments(claim, other):
                    return (
                        f"a switch could not tell its fragments from those of chain {name} at "
                        f"{claim.node}, and `fragments` is set; remove that, or let the chains "
                        "differ in their addresses"
                    )
        return None

    def rival(self, deployment: Deployment, index: int, instance_id: str) -> str | None:
        """A chain whose packets would look like this one's, if they shared that instance."""
        for claim in return_claims(self._network, deployment, index):
            for name, other in self._near((instance_id, claim.reply), deployment.chain.name, claim):
                if claim.clashes(other) or share_fragments(claim, other):
                    return name
        return None

    def leads_to(self, host: Host, address: IPAddress) -> bool:
        """Whether some chain takes packets from the host to `address`."""
        wanted = number(address)
        return any(
            host.name in claim.hosts
            for (low, high, is_known), holders in self._at.get(host.node, {}).copy().items()
            if is_known and low <= wanted <= high
            for listed in holders.copy().values()
            for _, claim in listed
        )

    def _near(self, place: object, own: str, claim: Claim) -> Iterator[tuple[str, Claim]]:
        """Other chains' claims there whose destinations overlap its own."""
        first, last = claim.span
        for (low, high, _), holders in self._at.get(place, {}).items():
            for listed in holders.values() if low <= last and first <= high else ():
                yield from (each for each in listed if each[0] != own)

    def _placed(self, deployment: Deployment) -> Iterator[tuple[object, Claim]]:
        for claim in claims(self._network, deployment):
            yield claim.node, claim
        for index, instance in enumerate(deployment.instances):
            if instance.shared:
                for claim in return_claims(self._network, deployment, index):
                    yield (instance.id, claim.reply), claim


def _overlap_text(claim: Claim, other: Claim, name: str) -> str:
    advice = ", or give them different priorities"
    if takes_opposite(claim, other) or takes_opposite(other, claim):
        advice = ", since a priority would send requests and replies different ways"
    lease = "" if claim.is_known and other.is_known else ", as a lease may be any address"
    return (
        f"its {'replies overlap' if claim.reply else 'match overlaps'} "
        f"{'the replies' if other.reply else 'the match'} of chain {name} at "
        f"{claim.node}{lease}; narrow one of them{advice}"
    )
