"""Follows one packet through the rules that the switches have confirmed. It sends nothing."""

from collections.abc import Callable, Sequence
from ipaddress import ip_address
from typing import Annotated, Any, Literal

from pydantic import Field

from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.headers import Fields
from controller_app.openflow.matching import field_matches, field_text, match_text, overlaps
from controller_app.openflow.rules import (
    ETH_TYPES,
    IN_PORT,
    TAG_PRESENT,
    UNTAGGED,
    Action,
    IPAddress,
    Rule,
)
from controller_app.openflow.switch import port_fault
from controller_app.steering.deployment import Deployment
from controller_app.steering.shadows import foreign_text
from placement.model.match import protocol_number
from topologies.network import Host, Network
from topologies.reading.errors import InputError, quoted, suggestion
from topologies.reading.schema import Name, Schema
from topologies.wiring import Wiring

_MOST_STEPS = 10_000
_PortNumber = Annotated[int, Field(ge=0, le=65535)]


class Packet(Schema):
    host: Name = Field(description="The host that sends it.")
    dst: Name = Field(description="A host's name, or an address.")
    src: Name | None = Field(default=None, description="By default, the host's own address.")
    protocol: Literal["tcp", "udp", "icmp"] = "icmp"
    src_port: _PortNumber = 49152
    dst_port: _PortNumber = 49152
    dscp: Annotated[int, Field(ge=0, le=63)] = 0


class Tracer:
    def __init__(
        self,
        network: Network,
        wiring: Wiring,
        tables: FlowTables,
        deployment_of: Callable[[str], Deployment | None],
    ) -> None:
        self._network, self._wiring, self._tables = network, wiring, tables
        self._deployment_of = deployment_of
        self._hosts = {host.name: host for host in network.hosts}

    def trace(self, packet: Packet) -> dict[str, Any]:
        """A function is taken to pass the packet. Only a NAT's new source address is followed."""
        host = self._host(packet.host, "host")
        fields = self._fields(packet, host)
        node, fields["in_port"], table = host.node, self._wiring.host_port[host.name], 0
        steps: list[dict[str, Any]] = []
        warnings: list[str] = []
        refused = self._tables.refused()
        result: dict[str, Any] = {"chain": None, "functions": [], "host": None, "steps": steps}

        def ending(outcome: str, reason: str) -> dict[str, Any]:
            return {"outcome": outcome, "reason": reason, "warnings": warnings} | result

        while len(steps) < _MOST_STEPS:
            if self._tables.switch(node) is None:
                return ending("unknown", f"switch {node} is not connected")
            for error in set(refused.pop(node, {}).values()):
                warnings.append(f"switch {node} refused rules that this packet may need: {error}")
            rule, chain = self._hit(node, table, fields)
            if shadow := self._shadow(node, table, fields, rule):
                result["chain"] = result["chain"] or chain
                warnings.append(f"{shadow} may take this packet")
                return ending("unknown", f"{shadow} may take it")
            if rule is None:
                return ending("dropped", f"no rule of sfclab's in table {table} of {node} matches")
            steps.append(_step(rule, chain))
            result["chain"] = chain = result["chain"] or chain
            table, port = self._apply(node, rule.actions, fields)
            if table:
                continue
            if port is None and rule.actions:
                return ending("dropped", f"its link at {node} is down, and so is the detour")
            if port is None:
                return ending("dropped", f"a rule of chain {chain} drops it at {node}")
            links, fields["metadata"] = self._wiring.link_port, 0
            if onward := next((n for n, number in links[node].items() if number == port), None):
                node, fields["in_port"] = onward, links[onward][node]
            elif name := self._pass_function(chain, node, port, fields):
                result["functions"].append(name)
                steps[-1]["function"] = name
            else:
                hosts = self._network.hosts_at[node]
                at = (each.name for each in hosts if self._wiring.host_port[each.name] == port)
                result["host"] = next(at, None)
                if result["host"] is None:
                    return ending("unknown", f"its chain changed meanwhile at {node}")
                return ending("delivered", f"it reaches host {result['host']}")
        return ending("dropped", "it loops")

    def _hit(self, node: str, table: int, fields: Fields) -> tuple[Rule | None, str | None]:
        hits = [
            (rule, next((owner for owner in owners if isinstance(owner, str)), None))
            for rule, owners in self._tables.installed(node)
            if rule.table == table
            and all(field_matches(value, fields.get(key)) for key, value in rule.match)
        ]
        return max(hits, key=lambda hit: hit[0].priority, default=(None, None))

    def _shadow(self, node: str, table: int, fields: Fields, rule: Rule | None) -> str | None:
        for other in self._tables.foreign().get(node, ()):
            is_above = rule is None or other.priority >= rule.priority
            if other.table == table and is_above and overlaps(other.match, fields):
                return foreign_text(other)
        return None

    def _apply(
        self, node: str, actions: Sequence[Action], fields: Fields
    ) -> tuple[int, int | None]:
        """Changes the fields. Returns the next table or 0, and the port if the packet leaves."""
        for kind, *arguments in actions:
            if kind == "goto":
                return arguments[0], None
            if kind == "output":
                return 0, fields["in_port"] if arguments[0] == IN_PORT else arguments[0]
            if kind == "group":
                return self._apply(node, self._live_bucket(node, arguments[0]), fields)
            if kind == "set":
                fields[arguments[0]] = arguments[1]
            elif kind == "metadata":
                fields[kind] = fields[kind] & ~arguments[1] | arguments[0]
            else:
                fields["vlan_vid"] = TAG_PRESENT if kind == "push_vlan" else UNTAGGED
        return 0, None

    def _live_bucket(self, node: str, group: int) -> Sequence[Action]:
        switch = self._tables.switch(node)
        live = (
            actions
            for rule, _ in self._tables.installed(node)
            if rule.cookie == group
            for _, port, actions in rule.actions
            if switch and not port_fault(switch, node, port)
        )
        return next(live, ())

    def _pass_function(self, chain: str | None, node: str, port: int, fields: Fields) -> str | None:
        deployment = self._deployment_of(chain or "")
        for index, instance in enumerate(deployment.instances if deployment else ()):
            if deployment and instance.node == node:
                forward = port == instance.inside_port
                if forward or port == instance.outside_port:
                    fields["in_port"] = instance.outside_port if forward else instance.inside_port
                    if instance.source_address and "ipv4_src" in fields:
                        fields |= self._translated(deployment, index, forward)
                    return deployment.chain.functions[index].name
        return None

    def _translated(self, deployment: Deployment, index: int, forward: bool) -> Fields:
        """Only the NAT knows whom a reply is for. Take the first host that it could be."""
        if forward:
            return {"ipv4_src": deployment.instances[index].source_address}
        chain = deployment.chain
        addresses = [host.ip for host in self._network.hosts_at[chain.source]]
        if chain.match.src is not None:
            addresses = [ip for ip in addresses if ip in chain.match.src] or [chain.match.src[0]]  # type: ignore[list-item]
        return {"ipv4_dst": deployment.source_address(before=index) or str(addresses[0])}

    def _host(self, name: str, place: str, advice: str = "") -> Host:
        if name not in self._hosts:
            cause = f"no host {quoted(name)}{advice}{suggestion(name, self._hosts)}"
            raise InputError(place, cause)
        return self._hosts[name]

    def _fields(self, packet: Packet, host: Host) -> Fields:
        def addresses(text: str, place: str) -> dict[int, IPAddress]:
            try:
                found: tuple[IPAddress, ...] = (ip_address(text.partition("%")[0]),)
            except ValueError:
                found = self._host(text, place, ", and it is no address").addresses
            return {address.version: address for address in found}

        sources, targets = addresses(packet.src or host.name, "src"), addresses(packet.dst, "dst")
        version = min(sources.keys() & targets.keys(), default=None)
        if version is None:
            raise InputError("src", f"has no IPv{min(targets)} address, as dst has")
        return {
            "vlan_vid": UNTAGGED,
            "metadata": 0,
            "eth_type": ETH_TYPES[version],
            f"ipv{version}_src": str(sources[version]),
            f"ipv{version}_dst": str(targets[version]),
            "ip_proto": protocol_number(packet.protocol, version),
            "ip_dscp": packet.dscp,
            f"{packet.protocol}_src": packet.src_port,
            f"{packet.protocol}_dst": packet.dst_port,
        }


def _step(rule: Rule, chain: str | None) -> dict[str, Any]:
    def action(kind: str, *arguments: Any) -> str:
        if kind == "set":
            return field_text(*arguments)
        if kind in ("metadata", "group"):
            return f"{kind}:{'/'.join(map(hex, arguments))}"
        return ":".join(
            [kind, *("in_port" if each == IN_PORT else str(each) for each in arguments)]
        )

    return {
        "node": rule.node,
        "table": rule.table,
        "priority": rule.priority,
        "cookie": f"{rule.cookie:#x}",
        "chain": chain,
        "match": match_text(rule.match),
        "actions": ",".join(action(*each) for each in rule.actions) or "drop",
    }
