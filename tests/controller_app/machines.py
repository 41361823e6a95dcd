"""A fake network whose hosts are machines: they can be moved, and speak ARP and DHCP."""

import struct
from collections import defaultdict
from dataclasses import dataclass, field
from ipaddress import ip_address

from controller_app.openflow.framework import arp, build_frame
from controller_app.openflow.rules import ARP, CONTROLLER_PORT, IPV4
from controller_app.openflow.switch import Port
from controller_app.steering.plain.dhcp import Kind
from tests.controller_app.fakes import FakeNetwork, FakeSwitch

BROADCAST_MAC, BROADCAST, NO_ADDRESS = "ff:ff:ff:ff:ff:ff", "255.255.255.255", "0.0.0.0"
SPARE_PORT = 9  # of each switch


@dataclass
class Machine:
    mac: str
    addresses: list = field(default_factory=list)


def dhcp_frame(kind, mac, *, held=NO_ADDRESS, given=NO_ADDRESS, to=BROADCAST, **keys):
    """`mac` is the client's. It has no checksums."""
    ports = (67, 68) if kind.is_answer else (68, 67)
    client, addresses = bytes.fromhex(mac.replace(":", "")), map(ip_address, (held, given))
    body = struct.pack("!BBBxI4x", 1 + kind.is_answer, 1, 6, keys.get("transaction", 7))
    body += b"".join(each.packed for each in addresses) + bytes(8) + client.ljust(208, b"\0")
    body += bytes([99, 130, 83, 99, 0, 53, 1, kind, 50, 4]) + ip_address(held).packed
    body += struct.pack("!BBIB", 51, 4, keys.get("lease_s", 3600), 255)
    sender = bytes.fromhex(keys.get("sender", mac).replace(":", ""))
    ip = struct.pack("!BxH5xB6x4s", 0x45, 28 + len(body), 17, ip_address(to).packed)
    return (
        b"\xff" * 6 + sender + b"\x08\0" + ip + struct.pack("!HHH2x", *ports, 8 + len(body)) + body
    )


class _Switch(FakeSwitch):
    @property
    def ports(self):
        is_up = (self.node, SPARE_PORT) not in self.network.down_ports
        return super().ports | {SPARE_PORT: Port("", is_up)}

    def send(self, port, frame):
        net, place = self.network, (self.node, port)
        if not self.audible:
            return
        if frame[12:14] == b"\x08\0":
            net.dhcp_heard[place].append(frame)
        elif frame[12:14] == b"\x08\x06":
            address, machine = str(ip_address(frame[38:42])), net.machines.get(place)
            net.probed.append((place, address))
            if machine and address in machine.addresses:
                net.arp(place, NO_ADDRESS, sender=address, opcode=arp.ARP_REPLY)
        else:
            super().send(port, frame)


class MachineNetwork(FakeNetwork):
    switch_type = _Switch

    def __init__(self, document, state=None, **options):
        super().__init__(document, state, connect=False, **options)
        hosts = self.network.hosts
        self.place = {host.name: (host.node, self.wiring.host_port[host.name]) for host in hosts}
        self.machines = {
            self.place[host.name]: Machine(host.emulated_mac, list(map(str, host.addresses)))
            for host in hosts
        }
        self.dhcp_heard, self.probed = defaultdict(list), []
        self.connect(*self.tables)

    def swap(self, one, other):
        self.machines[one], self.machines[other] = self.machines.get(other), self.machines.get(one)

    def arp(self, place, target, sender=None, opcode=arp.ARP_REQUEST):
        """Returns the controller's answer."""
        machine = self.machines[place]
        said = arp.arp_ip(opcode, machine.mac, sender or machine.addresses[0], machine.mac, target)
        frame = build_frame(BROADCAST_MAC, machine.mac, ARP, said)
        return self._emit(place, frame, {"eth_type": ARP, "arp_op": opcode, "arp_tpa": target})

    def dhcp(self, place, frame):
        """Returns what each port gets at once."""
        self.dhcp_heard.clear()
        fields = dict(
            zip(("udp_src", "udp_dst"), struct.unpack_from("!HH", frame, 34), strict=True)
        )
        fields |= {"eth_type": IPV4, "ip_proto": 17, "ipv4_dst": str(ip_address(frame[30:34]))}
        self._emit(place, frame, fields)
        return dict(self.dhcp_heard)

    def lease(self, name, address, server="server", **keys):
        """Returns whether the ACK arrives."""
        place = self.place[name]
        machine = self.machines[place]
        self.now += 1
        self.dhcp(place, dhcp_frame(Kind.REQUEST, machine.mac, **keys))
        self.dhcp(self.place[server], dhcp_frame(Kind.ACK, machine.mac, given=address, **keys))
        self.controller.reconcile()
        if self.dhcp_heard[place]:
            machine.addresses = [address]
        return bool(self.dhcp_heard[place])

    def _emit(self, place, frame, fields):
        packet = fields | {"vlan_vid": 0, "eth_dst": frame[:6].hex(":")}
        if self.apply(*place, packet) == CONTROLLER_PORT and self.switches[place[0]].audible:
            return self.controller.packet_in(*place, frame)
        return None
