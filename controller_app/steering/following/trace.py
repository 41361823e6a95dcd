"""Follows one packet through the rules that the switches have confirmed. It sends nothing."""

from collections.abc import Callable, Sequence
from ipaddress import ip_address
from typing import Annotated, Any, Literal

from pydantic import Field

from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.headers import Fields
from controller_app.openflow.matching import field_text, match_text, overlaps
from controller_app.openflow.rules import (
    CONTROLLER_PORT,
    ENTRY_TABLE,
    ETH_TYPES,
    IN_PORT,
    PLAIN_TABLE,
    UNTAGGED,
    IPAddress,
    Rule,
)
from controller_app.steering.deployment import Deployment
from controller_app.steering.following.pipeline import Pipeline, next_table
from controller_app.steering.following.shadows import foreign_text
from placement.model.match import IPNetwork, protocol_number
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
        network: Callable[[], Network],
        wiring: Wiring,
        tables: FlowTables,
        deployment_of: Callable[[str], Deployment | None],
    ) -> None:
        self._network, self._wiring, self._tables = network, wiring, tables
        self._deployment_of = deployment_of

    def trace(self, packet: Packet) -> dict[str, Any]:
        """A function is taken to pass the packet, and to change no more than it declares."""
        host = self._host(packet.host, "host")
        fields = self._fields(packet, host)
        node, fields["in_port"], table = host.node, self._wiring.host_port[host.name], ENTRY_TABLE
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
            pipeline = Pipeline(self._tables, node)
            rule, chains = next(iter(pipeline.hits(table, fields)), (None, []))
            chain = next(iter(chains), None)
            if shadow := self._shadow(node, table, fields, rule):
                result["chain"] = result["chain"] or chain
                warnings.append(f"{shadow} may take this packet")
                return ending("unknown", f"{shadow} may take it")
            if rule is None:
                if table == PLAIN_TABLE and self._network().unchained == "drop":
                    return ending("dropped", "no chain takes it, and network.unchained is drop")
                return ending("dropped", f"no rule of sfclab's in table {table} of {node} matches")
            steps.append(_step(rule, chain))
            result["chain"] = chain = result["chain"] or chain
            port = None
            for output in pipeline.apply(rule.actions, fields):
                port = output
                if met := self._function_at(chain, node, output):
                    deployment, index = met
                    result["functions"].append(deployment.chain.functions[index].name)
                    steps[-1]["function"] = result["functions"][-1]
                    port = None if deployment.instances[index].is_tap else output
            table = next_table(rule) or ENTRY_TABLE
            if table != ENTRY_TABLE:
                continue
            if port is None and rule.actions:
                return ending("dropped", f"its link at {node} is down, and so is the detour")
            if port is None:
                owner = f"a rule of chain {chain}" if chain else "plain forwarding"
                return ending("dropped", f"{owner} drops it at {node}")
            links, fields["metadata"] = self._wiring.link_port, 0
            if onward := next((n for n, number in links[node].items() if number == port), None):
                node, fields["in_port"] = onward, links[onward][node]
            elif met := self._function_at(chain, node, port):
                self._pass_function(*met, port, fields)
            elif port == CONTROLLER_PORT:
                return ending("unknown", f"switch {node} hands it to the controller")
            else:
                hosts = self._network().hosts_at[node]
                at = (each.name for each in hosts if self._wiring.host_port[each.name] == port)
                result["host"] = next(at, None)
                if result["host"] is None:
                    return ending("unknown", f"its chain changed meanwhile at {node}")
                return ending("delivered", f"it reaches host {result['host']}")
        return ending("dropped", "it loops")

    def _shadow(self, node: str, table: int, fields: Fields, rule: Rule | None) -> str | None:
        for other in self._tables.foreign().get(node, ()):
            is_above = rule is None or other.priority >= rule.priority
            if other.table == table and is_above and overlaps(other.match, fields):
                return foreign_text(other)
        return None

    def _function_at(
        self, chain: str | None, node: str, port: int
    ) -> tuple[Deployment, int] | None:
        deployment = self._deployment_of(chain or "")
        for index, each in enumerate(deployment.instances if deployment else ()):
            if deployment and each.node == node and port in (each.inside_port, each.outside_port):
                return deployment, index
        return None

    def _pass_function(self, deployment: Deployment, index: int, port: int, fields: Fields) -> None:
        """Only a translator knows which host a packet is for. Take the first that it could be."""
        instance, chain = deployment.instances[index], deployment.chain
        forward, ends = port == instance.inside_port, chain.ends(self._network())
        fields["in_port"] = instance.outside_port if forward else instance.inside_port
        version = 4 if "ipv4_src" in fields else 6
        src, dst = f"ipv{version}_src", f"ipv{version}_dst"
        if instance.source_address and version == 4:
            earlier = deployment.translation(before=index).source
            client = earlier or _first_address(ends.senders, chain.match.src, version)
            fields |= {src: instance.source_address} if forward else {dst: client or fields[dst]}
        backends = deployment.translation(before=index + 1).backends
        if not (instance.virtual_address and backends):
            return
        service_port = next((f"{p}_dst" for p in ("tcp", "udp") if f"{p}_dst" in fields), "")
        if not forward:
            fields[src] = instance.virtual_address
            if service_port and chain.match.dst_port and (backends.port or not backends.keeps_port):
                fields[service_port.replace("dst", "src")] = chain.match.dst_port.first
        elif fields[dst] == instance.virtual_address:
            server = _first_address(ends.destination.hosts, None, version) or fields[dst]
            fields[dst] = next(iter(backends.addresses), server)
            fields |= {service_port: backends.port} if service_port and backends.port else {}

    def _host(self, name: str, place: str, advice: str = "") -> Host:
        hosts = self._network().host_named
        if name not in hosts:
            raise InputError(place, f"no host {quoted(name)}{advice}{suggestion(name, hosts)}")
        return hosts[name]

    def _fields(self, packet: Packet, host: Host) -> Fields:
        def addresses(text: str, place: str) -> dict[int, IPAddress]:
            try:
                found: tuple[IPAddress, ...] = (ip_address(text.partition("%")[0]),)
            except ValueError:
                found = self._host(text, place, ", and it is no address").addresses
            if not found:
                raise InputError(place, f"host {quoted(text)} has no lease yet")
            return {address.version: address for address in reversed(found)}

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


def _first_address(hosts: Sequence[Host], prefix: IPNetwork | None, version: int) -> str | None:
    own = (each for host in hosts for each in host.addresses if each.version == version)
    found = next((each for each in own if not prefix or each in prefix), prefix and prefix[0])
    return str(found) if found else None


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
