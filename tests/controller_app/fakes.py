"""Switches as flow tables that a packet can be traced through, and functions that only rewrite."""

import struct
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cache
from ipaddress import ip_address

from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import FunctionError, Output, ServerReport, appliance_instance
from controller_app.intent.store import Store
from controller_app.openflow.framework import arp, build_frame
from controller_app.openflow.rules import ARP, CONTROLLER_PORT, IN_PORT, LLDP, TAG_PRESENT, is_group
from controller_app.openflow.switch import Census, Inventory, Port
from controller_app.operation.controller import Controller
from placement.model.chain import Chain
from sfclab import load_scenario
from topologies.wiring import wiring_of

_MAC = "02:00:00:00:00:01"
TAP = Catalogue(function_types={"tap": {"command": ["true"], "mode": "tap"}})


class FakeDriver:
    """The agent of every node."""

    def __init__(self):
        self.instances, self.warnings, self.fail_modes = {}, {}, {}
        self.broken_types, self.broken_nodes, self.silent_nodes = set(), set(), set()

    def start(self, instance):
        self.running(instance.node)
        if instance.type in self.broken_types or instance.node in self.broken_nodes:
            raise FunctionError("it is broken")
        assert self.at(instance.node, instance.inside_port) is None
        assert self.at(instance.node, instance.outside_port) is None
        self.instances[instance.id] = instance

    def stop(self, instance_id):
        if instance_id in self.instances:
            self.running(self.instances[instance_id].node)
            del self.instances[instance_id]

    def running(self, node):
        if node in self.silent_nodes:
            raise FunctionError("the agent does not answer")
        return {key for key, instance in self.instances.items() if instance.node == node}

    def report(self, node):
        return ServerReport(self.running(node), self.warnings, self.fail_modes.get(node))

    def counters(self, instance_id):
        return {"packets_in": 7}

    def logs(self, instance_id, most_lines):
        return Output([f"{instance_id} says {number}" for number in range(3)][-most_lines:], None)

    def at(self, node, port, others=()):
        for instance in (*self.instances.values(), *others):
            if instance.node == node and port in (instance.inside_port, instance.outside_port):
                return instance
        return None


class FakeSwitch:
    """One connection to a table, which outlives it."""

    def __init__(self, network, node):
        self.network, self.node, self.table = network, node, network.tables[node]
        self.connected, self.parked, self.answered, self.unanswered = True, False, 0, 0
        self.identity = self.address = f"{node}:6653"
        self.refuses = lambda rule: False

    @property
    def audible(self):
        return self.connected and self.node not in self.network.muted

    @property
    def ports(self):
        net, node = self.network, self.node
        numbers = list(net.wiring.cabled[node])
        for instance in net.driver.instances.values():
            numbers += [instance.inside_port, instance.outside_port] * (instance.node == node)
        return {number: Port("", (node, number) not in net.down_ports) for number in numbers}

    def survey(self):
        rules = {rule.cookie: rule.actions for rule in self.table.values()}
        return _done(Inventory(rules, self.network.driver, self.foreign))

    @property
    def foreign(self):
        return tuple(rule for rule in self.network.foreign if rule.node == self.node)

    def census(self, ports):
        rules = sum(not is_group(rule.cookie) for rule in self.table.values())
        sent, received = self.network.sent, self.network.received
        packets = {port: (sent[self.node, port], received[self.node, port]) for port in ports}
        return _done(Census(rules, self.foreign, packets))

    def change(self, add, delete):
        errors = {}
        for rule in add:
            groups = [(-1, 0, (("id", a[1]),)) for a in rule.actions if a[0] == "group"]
            if self.refuses(rule) or any(group not in self.table for group in groups):
                errors[rule.cookie] = "the table is full"
            else:
                self.table[rule.table, rule.priority, rule.match] = rule
                self.network.on_flow_mod()
        doomed = [key for key, rule in self.table.items() if rule.cookie in delete]
        for key in sorted(doomed, reverse=True, key=lambda key: key[0]):  # groups last
            self.network.controller.rule_removed(self.node, self.table.pop(key).cookie)
            self.network.on_flow_mod()
        return _done(errors)

    def counters(self, cookies):
        hits = self.network.hits
        return _done({r.cookie: (hits[r.slot], 100 * hits[r.slot]) for r in self.table.values()})

    def send(self, port, frame):
        net, end = self.network, (self.node, port)
        if not self.audible:
            return
        net.packet_outs[:] = [*net.packet_outs[-9:], (self.node, port, frame)]
        far = end if port == CONTROLLER_PORT else net.far_end(*end)
        for host in net.network.hosts_at[self.node] if frame[12:14] == b"\x08\x06" else ():
            if net.wiring.host_port[host.name] == port and (mac := net.macs[host.name]):
                reply = arp.arp_ip(
                    arp.ARP_REPLY, mac, str(host.ip), frame[6:12].hex(":"), "0.0.0.0"
                )
                net.controller.packet_in(*end, build_frame(reply.dst_mac, mac, ARP, reply))
        if far and far != end:
            packet = {"eth_type": LLDP, "eth_src": frame[6:12].hex(":"), "vlan_vid": 0}
            far = {IN_PORT: end, CONTROLLER_PORT: far}.get(net.apply(*far, packet))
        if far and net.switches[far[0]].audible:
            net.controller.packet_in(*far, frame)

    def ping(self):
        self.answered += self.audible
        self.unanswered = 0 if self.audible else self.unanswered + 1
        self.connected &= self.unanswered <= 5

    def close(self):
        self.connected = False


def _done(result):
    future = Future()
    future.set_result(result)
    return future


@dataclass
class Journey:
    packet: dict
    switches: list = field(default_factory=list)
    instances: list = field(default_factory=list)
    types: list = field(default_factory=list)
    host: str | None = None
    relayed: int = 0  # how often the controller handled it

    def meet(self, instance):
        self.instances.append(instance.id)
        self.types.append(instance.type)


class FakeNetwork:
    switch_type = FakeSwitch

    def __init__(self, document, state=None, connect=True, **options):
        self.scenario = load_scenario(document)
        self.network = self.scenario.network
        self.tables = {node.name: {} for node in self.network.switches}
        self.driver, self.switches = FakeDriver(), {}
        self.on_flow_mod, self.settle_tie = lambda: None, None
        self.wiring, self.now, self.hits = wiring_of(self.network), 0.0, Counter()
        self.appliances = [appliance_instance(each) for each in self.network.appliances]
        self.cables = {
            (a, port): (b, self.wiring.link_port[b][a])
            for a, ports in self.wiring.link_port.items()
            for b, port in ports.items()
        }
        self.down_ports, self.foreign = set(), []
        self.muted = set()  # switches whose OpenFlow packets are lost
        self.halted = set()  # switches and appliances that forward nothing
        self.sent, self.received = Counter(), Counter()  # packets to and from functions, by port
        self.macs = {host.name: host.emulated_mac for host in self.network.hosts}
        self._translations, self.packet_outs = {}, []
        self.start_controller(state, **options)
        if connect:
            self.connect(*self.tables)

    def start_controller(self, state, **options):
        self.controller = Controller(self.scenario, Store(state), clock=lambda: self.now, **options)

    def connect(self, *nodes):
        self.halted -= set(nodes)
        self.muted -= set(nodes)
        for node in nodes:
            self.switches[node] = self.switch_type(self, node)
            self.controller.switch_connected(node, self.switches[node])
        self.controller.reconcile()

    def halt(self, node):
        self.halted.add(node)
        self.switches[node].close()

    def set_link(self, a, b, *, up):
        ends = {(a, self.wiring.link_port[a][b]), (b, self.wiring.link_port[b][a])}
        self.down_ports = self.down_ports - ends if up else self.down_ports | ends
        self.controller.reconcile()

    def far_end(self, node, port):
        return None if (node, port) in self.down_ports else self.cables.get((node, port))

    def wait(self, seconds):
        """Each second has a round of LLDP and of calls to the agents."""
        self.controller.reconcile()
        for _ in range(seconds):
            self.now += 1
            self.controller.watch.look()
            for node in self.tables:
                self.controller.watch.ask_agent(node)
            self.controller.reconcile()

    def row(self, name="web"):
        return self.controller.view.row(name)

    def submit(self, request, **options):
        return self.controller.submit(Chain.model_validate(request), **options)[0]

    def snapshot(self):
        tables = {node: dict(table) for node, table in self.tables.items()}
        view = self.controller.view
        shown = view.network()
        del shown["repairing"]  # it stays on until the next round of reconciling
        return tables, dict(self.driver.instances), view.rows(), shown

    def send(
        self, source, destination, protocol="tcp", src_port=40000, dst_port=80, version=4, **fields
    ):
        """`destination` is a host's name or an address."""
        ips = {host.name: str(host.ip if version == 4 else host.ip6) for host in self.network.hosts}
        packet = {
            "eth_type": 0x0800 if version == 4 else 0x86DD,
            f"ipv{version}_src": ips[source],
            f"ipv{version}_dst": ips.get(destination, destination),
            "ip_proto": {"icmp": 1 if version == 4 else 58, "tcp": 6, "udp": 17}[protocol],
            "ip_dscp": 0,
            f"{protocol}_src": src_port,
            f"{protocol}_dst": dst_port,
        }
        return self.trace(source, packet | fields)

    def send_error(self, source, quoted, src=None):
        """An ICMP error from that host, or from `src` behind it, about a packet that arrived."""
        version = 4 if "ipv4_src" in quoted else 6
        fields = {f"icmpv{version}_type": 3, "quoted": dict(quoted)}
        fields |= {f"ipv{version}_src": src} if src else {}
        return self.send(source, quoted[f"ipv{version}_src"], "icmp", version=version, **fields)

    def _relay(self, node, port, journey):
        """Returns the switch and the port by which the controller sends it on."""
        self.packet_outs.clear()
        self.controller.packet_in(node, port, error_frame(journey.packet))
        journey.relayed += 1
        for at, output, frame in self.packet_outs:
            is_tagged = frame[12:14] == b"\x81\x00"
            assert frame[14 + 4 * is_tagged :] == _ip_packet(journey.packet)
            journey.packet["vlan_vid"] = is_tagged * (TAG_PRESENT | int(frame[14:16].hex(), 16))
            journey.packet |= {"eth_dst": frame[:6].hex(":"), "eth_src": frame[6:12].hex(":")}
            if not ((instance := self.driver.at(at, output)) and instance.is_tap):
                return at, output
            journey.meet(instance)
        return node, None

    def trace(self, source, packet):
        wiring, journey = self.controller.wiring, Journey({"vlan_vid": 0, "eth_src": _MAC} | packet)
        node = next(host.node for host in self.network.hosts if host.name == source)
        port = wiring.host_port[source]
        while len(journey.switches) < 200:
            journey.switches.append(node)
            output = self.apply(node, port, journey.packet, copy=journey.meet)
            if output == CONTROLLER_PORT and "quoted" in journey.packet:
                node, output = self._relay(node, port, journey)
                port = None
            if output in (None, port, CONTROLLER_PORT):  # a switch never sends back by port number
                return journey
            output = port if output == IN_PORT else output
            if output in wiring.link_port[node].values() or (node, output) in self.down_ports:
                if not self.far_end(node, output):
                    return journey
                node, port = self.far_end(node, output)
                continue
            assert journey.packet["vlan_vid"] == 0, "only switches may see a tag"
            if instance := self.driver.at(node, output, self.appliances):
                self.sent[node, output] += 1
                if instance.appliance in self.halted:
                    return journey
                assert not instance.is_tap, "a tap gets only copies"
                journey.meet(instance)
                forward = output == instance.inside_port
                port = instance.outside_port if forward else instance.inside_port
                self.received[node, port] += 1
                self._translate(instance, forward, journey.packet)
                continue
            hosts = self.network.hosts_at[node]
            journey.host = next((h.name for h in hosts if wiring.host_port[h.name] == output), None)
            return journey
        raise AssertionError("the packet loops")

    def _translate(self, instance, forward, packet):
        """It remembers one client. An error's quotation is translated back with it."""
        if "ipv4_src" not in packet:
            return
        quoted, client = packet.get("quoted", {}), self._translations.get(instance.id)
        if instance.source_address and forward:
            self._translations[instance.id] = packet["ipv4_src"]
            packet["ipv4_src"] = quoted["ipv4_dst"] = instance.source_address
        elif instance.source_address:
            assert packet["ipv4_dst"] == instance.source_address
            packet["ipv4_dst"] = quoted["ipv4_src"] = client
        backends = instance.config.get("backends")
        if instance.virtual_address and forward and packet["ipv4_dst"] == instance.virtual_address:
            ports = quoted.get("tcp_dst", 0) if "quoted" in packet else packet.get("tcp_src", 0)
            packet["ipv4_dst"] = quoted["ipv4_src"] = backends[ports % len(backends)]
        elif instance.virtual_address and not forward and packet["ipv4_src"] in backends:
            packet["ipv4_src"] = quoted["ipv4_dst"] = instance.virtual_address

    def apply(self, node, in_port, packet, table=0, metadata=0, copy=None):
        """Changes the packet, and returns the port that it is sent to. `copy` gets a tap's."""
        if node in self.halted:
            return None
        headers = packet | {"in_port": in_port, "metadata": metadata}
        hits = [
            rule
            for rule in self.tables[node].values()
            if rule.table == table and _takes(rule.match, headers)
        ]
        top = [rule for rule in hits if rule.priority == max(hit.priority for hit in hits)]
        if len({rule.actions for rule in top}) > 1:
            assert self.settle_tie, "OpenFlow leaves this tie undefined"
            top = [self.settle_tie(top)]
        self.hits.update(rule.slot for rule in top[:1])
        actions = list(top[0].actions if top else ())
        while actions:
            kind, *arguments = actions.pop(0)
            if kind == "goto":
                assert arguments[0] > table
                return self.apply(node, in_port, packet, arguments[0], metadata, copy)
            if kind == "output":
                if not actions:
                    return arguments[0]
                assert packet["vlan_vid"] == 0, "only switches may see a tag"
                if copy and (instance := self.driver.at(node, arguments[0])):
                    copy(instance)
            elif kind == "metadata":
                metadata = metadata & ~arguments[1] | arguments[0]
            elif kind == "group":
                (group,) = (r for r in self.tables[node].values() if r.cookie == arguments[0])
                live = (each for _, p, each in group.actions if (node, p) not in self.down_ports)
                actions += next(live, ())
            elif kind == "set":
                if arguments[0] == "vlan_vid":
                    assert packet["vlan_vid"]
                    assert TAG_PRESENT + 1 <= arguments[1] <= TAG_PRESENT + 4094
                packet[arguments[0]] = arguments[1]
            else:
                assert bool(packet["vlan_vid"]) == (kind == "pop_vlan")
                packet["vlan_vid"] = TAG_PRESENT if kind == "push_vlan" else 0
        return None


def error_frame(packet):
    tag = struct.pack("!HH", 0x8100, packet["vlan_vid"] & 0xFFF) if packet["vlan_vid"] else b""
    macs = bytes.fromhex((packet.get("eth_dst", _MAC) + packet["eth_src"]).replace(":", ""))
    return macs + tag + struct.pack("!H", packet["eth_type"]) + _ip_packet(packet)


def _ip_packet(packet):
    """With no lengths or checksums."""
    version, protocol = 4 if "ipv4_src" in packet else 6, packet["ip_proto"]
    addresses = b"".join(ip_address(packet[f"ipv{version}_{e}"]).packed for e in ("src", "dst"))
    head = (
        struct.pack("!B8xB2x", 0x45, protocol)
        if version == 4
        else struct.pack("!B5xBx", 0x60, protocol)
    )
    if "quoted" in packet:
        body = struct.pack("!B7x", packet[f"icmpv{version}_type"]) + _ip_packet(packet["quoted"])
    else:
        name = {6: "tcp", 17: "udp"}.get(protocol, "icmp")
        body = struct.pack("!HH4x", packet[f"{name}_src"], packet[f"{name}_dst"])
    return head + addresses + body


def _takes(match, headers):
    for key, wanted in match:
        actual = headers.get(key)
        if actual != wanted and not (
            actual is not None
            and isinstance(wanted, tuple)
            and _number(actual) & _number(wanted[1]) == _number(wanted[0])
        ):
            return False
    return True


@cache
def _number(value):
    try:
        return int(ip_address(value))
    except ValueError:
        return int(value.replace(":", ""), 16)
