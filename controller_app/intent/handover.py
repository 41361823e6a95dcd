"""Finds the chains whose change must break before it makes, lest a packet miss a function."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product

from controller_app.steering.classifiers import Claim, return_claims
from controller_app.steering.deployment import Deployment
from topologies.network import Network

_Chains = Mapping[str, Deployment | None]
_Position = tuple[int, tuple[str, ...]]  # of one function, among its chain's functions' names


def must_pause(network: Network, olds: _Chains, news: _Chains) -> list[str]:
    """Those of `olds` whose packets could leave an instance by the wrong rules of `news`."""
    # By instance and position: the chains that take other packets from it than they did.
    takers: dict[str, dict[_Position, list[tuple[Deployment, list[Claim]]]]] = defaultdict(dict)
    for name, new in news.items() if len(news) > 1 else ():
        had = {key: claims for key, _, claims in _returns(network, olds[name])}
        for key, position, claims in _returns(network, new):
            if new is not None and had.get(key) != claims:
                takers[key].setdefault(position, []).append((new, claims))

    def is_taken_over(old: Deployment) -> bool:
        for key, position, ours in _returns(network, old) if takers else ():
            for other, listed in takers.get(key, {}).items():
                # Packets that a chain with the same functions takes over pass all of them.
                for new, theirs in listed if other != position or not ours else ():
                    if new.chain.name != old.chain.name and (
                        not ours or (_overlap(ours, theirs) and not old.can_overlap(new))
                    ):
                        return True
        return False

    return [
        name
        for name, old in olds.items()
        if old is not None
        and (((new := news[name]) is not None and not old.can_overlap(new)) or is_taken_over(old))
    ]


def _returns(
    network: Network, deployment: Deployment | None
) -> Iterator[tuple[str, _Position, list[Claim]]]:
    """Each instance that another chain could get, and which packets from it are this chain's.

    An appliance that is not shared has no claims: all that leaves it goes to its one chain.
    """
    if deployment is not None:
        names = tuple(function.name for function in deployment.chain.functions)
        for index, instance in enumerate(deployment.instances):
            if instance.shared or instance.appliance:
                claims = return_claims(network, deployment, index) if instance.shared else []
                yield instance.id, (index, names), claims


def _overlap(ours: list[Claim], theirs: list[Claim]) -> bool:
    return any(a.reply == b.reply and a.match.overlaps(b.match) for a, b in product(ours, theirs))
