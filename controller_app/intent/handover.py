"""Finds the chains whose change must break before it makes, lest a packet miss a function."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from controller_app.steering.classifiers import Claim, return_claims, share_fragments
from controller_app.steering.deployment import Deployment
from placement.model.chain import Chain
from topologies.network import Network

_Chains = Mapping[str, Deployment | None]


class _Use(NamedTuple):
    """One chain's use of an appliance or a shared instance, which another chain could get."""

    deployment: Deployment
    instance_id: str
    position: tuple[int, tuple[str, ...]]  # among the names of the chain's functions
    claims: (
        Sequence[Claim] | None
    )  # which packets from it are the chain's; all, if it is not shared

    def leads_astray(self, new: "_Use") -> bool:
        """Whether this chain's packets could go on by `new`'s rules, and so miss a function."""
        ours, theirs = self.deployment.chain, new.deployment.chain
        if self.claims is None or new.claims is None:
            return ours.name != theirs.name or (
                _taking(ours) != _taking(theirs) and self.position != new.position
            )
        return any(
            a.reply == b.reply and (a.overlaps(b) or share_fragments(a, b))
            for a, b in product(self.claims, new.claims)
        ) and not self.deployment.can_overlap(new.deployment)


def must_pause(network: Network, olds: _Chains, news: _Chains) -> list[str]:
    """Those of `olds` whose traffic must stop before the rules of `news` go in."""
    takers: dict[str, dict[object, list[_Use]]] = defaultdict(dict)  # by instance and position
    for name, new in news.items() if len(news) > 1 else ():
        if new is None or new.takes_same_packets(olds[name]):
            continue
        had = {use.instance_id: (use.position, use.claims) for use in _uses(network, olds[name])}
        for use in _uses(network, new):
            if had.get(use.instance_id) != (use.position, use.claims):
                takers[use.instance_id].setdefault(use.position, []).append(use)

    def is_unsafe(old: Deployment, new: Deployment | None) -> bool:
        return (new is not None and not old.can_overlap(new)) or any(
            use.leads_astray(taker)
            for use in (_uses(network, old) if takers else ())
            for position, listed in takers.get(use.instance_id, {}).items()
            # Thousands of chains may share an instance, and those with equal functions are safe.
            if use.claims is None or position != use.position
            for taker in listed
        )

    return [name for name, old in olds.items() if old is not None and is_unsafe(old, news[name])]


def _taking(chain: Chain) -> object:
    return chain.match, chain.source, chain.destination


def _uses(network: Network, deployment: Deployment | None) -> Iterator[_Use]:
    if deployment is not None:
        names = tuple(function.name for function in deployment.chain.functions)
        for index, instance in enumerate(deployment.instances):
            if instance.shared or instance.appliance:
                claims = return_claims(network, deployment, index) if instance.shared else None
                yield _Use(deployment, instance.id, (index, names), claims)
