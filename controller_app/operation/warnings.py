"""What is wrong and cannot be mended, in words. It is worked out when asked for, with no turn."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from controller_app.discovery.strays import Stray
from controller_app.intent.reconciler import Reconciler
from controller_app.openflow.roster import Roster
from controller_app.openflow.rules import ARP, ForeignRule, Rule, Stage
from controller_app.operation.census import Censuses
from controller_app.operation.hosts import Hosts
from controller_app.steering.deployment import Deployment
from controller_app.steering.following.shadows import (
    Foreign,
    chain_packets,
    foreign_text,
    shadowing,
)
from controller_app.steering.plain.forwarding import UNLISTED_PORTS
from placement.model.match import IPNetwork
from topologies.network import Host, Network
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
_MOST_NAMED = 5  # of others' rules, for one chain or switch

Refused = dict[str, dict[int, str]]


class Warnings:
    def __init__(
        self,
        network: Network,
        wiring: Wiring,
        reconciler: Reconciler,
        roster: Roster,
        hosts: Hosts,
        censuses: Censuses,
    ) -> None:
        self._network, self._wiring, self._reconciler = network, wiring, reconciler
        self._roster, self._hosts, self._censuses = roster, hosts, censuses
        self._tables, self._instances = reconciler.tables, reconciler.instances
        self._logged: set[str] = set()

    def of_chains(self, deployments: Iterable[Deployment]) -> Iterator[list[str]]:
        refused, foreign = self._tables.refused(), self._tables.foreign()
        duplicates = self._roster.duplicates(self._wiring.datapath_id)
        troubled_tables = refused.keys() | foreign.keys()
        strays = self._hosts.strays.found()
        for deployment in deployments:
            found = list(self._of_state(deployment))
            if troubled_tables:
                found += self._of_tables(deployment, refused, foreign)
            found += self._of_functions(deployment)
            for node in dict.fromkeys(node for path in deployment.paths for node in path):
                found += (*duplicates.get(node, ()), *self._of_fail_mode(node))
            found += self._of_hosts(self._ends(deployment), strays)
            yield list(dict.fromkeys(found))

    def of_network(self, *, with_strays: bool = True) -> list[str]:
        duplicates = self._roster.duplicates(self._wiring.datapath_id)
        found = [text for listed in duplicates.values() for text in listed]
        found += [
            f"switch {node} refused {count:,} of sfclab's rules: {error}"
            for node, errors in self._tables.refused().items()
            for error, count in Counter(errors.values()).items()
        ]
        foreign = self._tables.foreign()
        for node in foreign:
            rules = (
                rule for rule, _ in self._tables.installed(node) if rule.priority > UNLISTED_PORTS
            )
            found += _named(shadowing(foreign, rules), "may take packets from sfclab's rules")
        for node in self._wiring.datapath_id:
            found += self._of_fail_mode(node)
        hosts = self._reconciler.network.hosts
        found += map(str, self._hosts.strays.found() if with_strays else ())
        found += filter(None, (self._hosts.leases.refusal(host.name) for host in hosts))
        # `discover` has a host's port that is down among the differences.
        return found + self._of_ports(filter(self._hosts.watch.is_silent, hosts))

    def of_hosts(self, hosts: Iterable[Host]) -> list[str]:
        return self._of_hosts(list(hosts), self._hosts.strays.found())

    def log(self) -> None:
        current = self.of_network()
        for text in current:
            if text not in self._logged:
                _LOG.warning("%s", text)
        self._logged = set(current)

    def _of_hosts(self, hosts: list[Host], strays: list[Stray]) -> list[str]:
        names = dict.fromkeys(host.name for host in hosts)
        found = [*self._of_ports(hosts), *filter(None, map(self._hosts.leases.refusal, names))]
        return found + [
            f"{stray}; chains go by port, so its packets may miss their functions"
            if stray.moved
            else str(stray)
            for stray in strays
            if stray.moved in names or stray.listed in names
        ]

    def _of_ports(self, hosts: Iterable[Host]) -> list[str]:
        found = (self._hosts.watch.warning(host, self._tables.switch(host.node)) for host in hosts)
        return [text for text in found if text]

    def _of_state(self, deployment: Deployment) -> Iterator[str]:
        chain = deployment.chain
        fault = self._reconciler.troubled.get(chain.name)
        if fault and fault.cause == "link" and not fault.stops:
            yield f"its packets take a detour, as {fault.reason}"
        elif fault and fault.cause == "source":
            yield fault.reason
        if not self._reconciler.has_served(chain.name):
            sources, destination = chain.ends(self._network)
            for node in (end.node for end in (*sources, *[destination] * chain.symmetric)):
                if self._tables.switch(node) is None:
                    yield f"switch {node} is not connected, so its packets may not be blocked there"

    def _of_tables(
        self, deployment: Deployment, refused: Refused, foreign: Foreign
    ) -> Iterator[str]:
        reconciler, chain = self._reconciler, deployment.chain
        own = reconciler.rules(chain.name)
        steering = [*own, *reconciler.protection.on_the_way(deployment.crossings)]
        sources, destination = chain.ends(self._network)
        plain = [rule for end in sources for rule in reconciler.plain.between(end, destination)]
        for rule in own:
            if error := _unblocked(rule, refused):
                yield (
                    f"ITS TRAFFIC IS NOT BLOCKED, and passes round its functions: switch "
                    f"{rule.node} refused the rule that would drop it: {error}"
                )
        for rule in (*steering, *plain):
            if rule.node in refused and (error := refused[rule.node].get(rule.cookie)):
                yield f"switch {rule.node} refused a rule that its hosts' packets need: {error}"
        if not foreign.keys().isdisjoint(deployment.switches):
            taking = shadowing(foreign, steering, chain_packets(deployment, own))
            yield from _named(taking, "may take its packets")
        yield from _named(
            shadowing(foreign, plain, [{"eth_type": ARP}]), "may take its hosts' ARP packets"
        )

    def _of_functions(self, deployment: Deployment) -> Iterator[str]:
        for function, each in zip(deployment.chain.functions, deployment.instances, strict=True):
            if each.appliance:
                if packets := self._censuses.swallowed(each.appliance):
                    yield (
                        f"appliance {each.appliance} has passed none of the last {packets:,} "
                        "packets sent to it; it drops them by policy, or has hung"
                    )
            elif reason := self._reconciler.faults.servers.get(each.node):
                yield f"its functions on {each.node} cannot be watched or restarted: {reason}"
            elif warning := self._instances.warning(each):
                yield f"function {function.name} on {each.node} {warning}"

    def _of_fail_mode(self, node: str) -> Iterator[str]:
        report = self._instances.reports.get(node)
        if report and report.fail_mode == "standalone":
            yield (
                f"switch {node} is in fail mode standalone, and would flood packets round every "
                "function if it lost the controller; run: ovs-vsctl set-fail-mode BRIDGE secure"
            )

    def _ends(self, deployment: Deployment) -> list[Host]:
        """The hosts that its match names, and else the first at that end, as a gateway."""
        chain, found = deployment.chain, list[Host]()
        sources, destination = chain.ends(self._reconciler.network)
        for end, prefix in (
            *((s, chain.match.src) for s in sources),
            (destination, chain.match.dst),
        ):
            named = [host for host in end.hosts if prefix is None or _is_in(host, prefix)]
            found += named or end.hosts[:1]
        return found


def _is_in(host: Host, prefix: IPNetwork) -> bool:
    """Whether it has an address in the prefix, or is the gateway for one."""
    return any(address in prefix for address in host.addresses) or any(
        route.version == prefix.version and route.overlaps(prefix) for route in host.routes
    )


def _unblocked(rule: Rule, refused: Refused) -> str | None:
    """A classifier that a switch refuses gives way to a drop, which it may refuse too."""
    if rule.stage != Stage.CLASSIFIER or rule.node not in refused:
        return None
    return refused[rule.node].get(rule.dropping().cookie)


def _named(rules: Iterator[ForeignRule], effect: str) -> Iterator[str]:
    for rule in islice(rules, _MOST_NAMED):
        yield f"{foreign_text(rule)} {effect}"
    if next(rules, None):
        yield f"further rules that are not sfclab's {effect}"
