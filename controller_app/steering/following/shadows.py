"""Others' rules that may take packets from sfclab's."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from controller_app.openflow.headers import Fields
from controller_app.openflow.matching import match_text, overlaps
from controller_app.openflow.rules import ETH_TYPES, ForeignRule, Rule, Stage
from controller_app.steering.deployment import Deployment

Foreign = Mapping[str, Sequence[ForeignRule]]  # by node


def shadowing(
    foreign: Foreign, rules: Iterable[Rule], packets: Sequence[Fields] = ({},)
) -> Iterator[ForeignRule]:
    """Each once. `packets` are the headers that can meet the `rules`.

    OpenFlow leaves open which of two rules with one priority wins, so a tie counts.
    """
    at: dict[tuple[str, int], list[tuple[int, Fields]]] = {}
    for rule in rules:
        if rule.node in foreign:
            at.setdefault((rule.node, rule.table), []).append((rule.priority, dict(rule.match)))
    for (node, table), ours in at.items():
        least = min(priority for priority, _ in ours)
        for other in foreign[node]:
            if (
                other.table == table
                and other.priority >= least
                and any(overlaps(other.match, each) for each in packets)
                and any(other.priority >= p and overlaps(other.match, match) for p, match in ours)
            ):
                yield other


def chain_packets(deployment: Deployment, rules: Iterable[Rule]) -> list[Fields]:
    """What its classifiers take, or any IP packet if a function may rewrite headers."""
    if any(deployment.translation()) or any(i.appliance or i.program for i in deployment.instances):
        return [{"eth_type": each} for each in ETH_TYPES.values()]
    return [
        {key: value for key, value in rule.match if key not in ("in_port", "vlan_vid")}
        for rule in rules
        if rule.stage == Stage.CLASSIFIER
    ]


def foreign_text(rule: ForeignRule) -> str:
    match = match_text(rule.match) or "any packet"
    return (
        f"a rule that is not sfclab's in table {rule.table} of {rule.node} "
        f"(priority {rule.priority}, {match})"
    )
