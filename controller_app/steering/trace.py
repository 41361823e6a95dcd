"""Follows one packet through the rules that the switches have confirmed. It sends nothing."""

from collections.abc import Callable
from ipaddress import ip_address
from typing import Annotated, Any, Literal

from pydantic import Field

from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.headers import Fields
from controller_app.openflow.rules import (
    ETH_TYPES,
    IN_PORT,
    TAG_PRESENT,
    UNTAGGED,
    IPAddress,
    Rule,
    field_matches,
)
from controller_app.steering.deployment import Deployment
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
        result: dict[str, Any] = {"chain": None, "functions": [], "host": None, "steps": steps}

        def ending(outcome: str, reason: str) -> dict[str, Any]:
            return {"outcome": outcome, "reason": reason, "warnings": []} | result

        while len(steps) < _MOST_STEPS:
            if self._tables.switch(node) is None:
                return ending("unknown", f"switch {node} is not connected")
            rule, chain = self._hit(node, table, fields)
            if rule is None:
                return ending("dropped", f"no rule of sfclab's in table {table} of {node} matches")
            steps.append(_step(rule, chain))
            result["chain"] = chain = result["chain"] or chain
            table, port = _apply(rule, fields)
            if table:
                continue
            if port is None:
                return ending("dropped", f"a rule of chain {chain} drops it at {node}")
            links = self._wiring.link_port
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
            "eth_type": ETH_TYPES[version],
            f"ipv{version}_src": str(sources[version]),
            f"ipv{version}_dst": str(targets[version]),
            "ip_proto": protocol_number(packet.protocol, version),
            "ip_dscp": packet.dscp,
            f"{packet.protocol}_src": packet.src_port,
            f"{packet.protocol}_dst": packet.dst_port,
        }


def _apply(rule: Rule, fields: Fields) -> tuple[int, int | None]:
    """Changes the fields. Returns the next table or 0, and the port if the packet leaves."""
    for kind, *arguments in rule.actions:
        if kind == "goto":
            return arguments[0], None
        if kind == "output":
            return 0, fields["in_port"] if arguments[0] == IN_PORT else arguments[0]
        if kind == "set":
            fields[arguments[0]] = arguments[1]
        else:
            fields["vlan_vid"] = TAG_PRESENT if kind == "push_vlan" else UNTAGGED
    return 0, None


def _step(rule: Rule, chain: str | None) -> dict[str, Any]:
    def text(key: str, value: Any) -> str:
        if key == "vlan_vid":
            return f"vlan={value - TAG_PRESENT if value else 'none'}"
        if key == "eth_type":
            return f"eth_type={value:#06x}"
        return f"{key}={'/'.join(map(str, value)) if isinstance(value, tuple) else value}"

    def action(kind: str, *arguments: Any) -> str:
        if kind == "set":
            return text(*arguments)
        return ":".join(
            [kind, *("in_port" if each == IN_PORT else str(each) for each in arguments)]
        )

    return {
        "node": rule.node,
        "table": rule.table,
        "priority": rule.priority,
        "cookie": f"{rule.cookie:#x}",
        "chain": chain,
        "match": ",".join(text(*field) for field in rule.match),
        "actions": ",".join(action(*each) for each in rule.actions) or "drop",
    }
