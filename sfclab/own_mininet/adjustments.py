"""What a stock Mininet needs changed before chains carry TCP, and how to change it back."""

import contextlib
import fcntl
import logging
import socket
import struct
import subprocess
from collections.abc import Callable, Iterator, Mapping
from ipaddress import IPv4Network
from pathlib import Path

from controller_app.functions.linux.bridge import (
    GET_TX_CHECKSUM,
    SET_TX_CHECKSUM,
    ethtool,
    finish_checksums,
)
from controller_app.functions.linux.namespaces import CommandError, run_command
from sfclab.own_mininet.survey import HostFinder, Port, Switch
from topologies.network import Network
from topologies.reading.errors import Tally, collected
from topologies.wiring import wiring_of

_LOG = logging.getLogger(__name__)
_GET_MTU = 0x8921
_TAG_BYTES, _USUAL_MTU = 4, 1500
_CHECKSUMS = "turned transmit checksum offload off, since the userspace datapath would break TCP"


class Adjustments:
    """Mininet and its user may undo one at any time, so each is checked in every `apply`."""

    def __init__(self, network: Network, nat_addresses: IPv4Network) -> None:
        self._nats = nat_addresses
        self._network, self._wiring, self._finder = network, wiring_of(network), HostFinder()
        # By the index of the switch's interface, which a later run of Mininet does not share.
        self._mtus: dict[int, int] = {}
        self._offloaded: set[int] = set()
        self._routed: set[int] = set()

    def apply(self, switches: Mapping[str, Switch]) -> list[str]:
        """Returns what could not be done."""
        done, faults, mtus = Tally("Mininet"), [], []

        def adjust_host(name: str, switch: Switch, port: Port, interface: str) -> None:
            mtus.append(_mtu(interface))
            if switch.in_userspace and ethtool(interface, GET_TX_CHECKSUM):
                finish_checksums(interface)
                self._offloaded.add(port.index)
                done.add(_CHECKSUMS, name)
            if port.peer_nsid is not None and _lacks_route(self._nats):
                _ip("route", "add", str(self._nats), "dev", interface)
                self._routed.add(port.index)
                done.add(f"added a route to {self._nats}, so that replies reach a NAT", name)

        faults += self._in_each_host(switches, adjust_host)
        needed = max(mtus, default=_USUAL_MTU) + _TAG_BYTES
        for port in (port for port in self._trunk_ports(switches) if port.mtu < needed):
            try:
                _ip("link", "set", "dev", port.name, "mtu", str(needed))
            except CommandError as error:
                faults.append(f"{port.name} needs an MTU of {needed} for a VLAN tag, but {error}")
            else:
                self._mtus.setdefault(port.index, port.mtu)
                done.add(
                    f"raised the MTU between switches to {needed}, for the VLAN tag", port.name
                )
        with collected() as lines:
            done.report()
        for line in lines:
            _LOG.info("%s", line)
        return faults

    def undo(self, switches: Mapping[str, Switch]) -> None:
        def restore_host(name: str, switch: Switch, port: Port, interface: str) -> None:
            if port.index in self._offloaded:
                ethtool(interface, SET_TX_CHECKSUM, 1)
            if port.index in self._routed:
                _ip("route", "del", str(self._nats), "dev", interface)

        self._in_each_host(switches, restore_host)
        for port in (port for port in self._trunk_ports(switches) if port.index in self._mtus):
            with contextlib.suppress(CommandError):
                _ip("link", "set", "dev", port.name, "mtu", str(self._mtus[port.index]))

    def _in_each_host(
        self, switches: Mapping[str, Switch], act: Callable[[str, Switch, Port, str], None]
    ) -> list[str]:
        """`act` runs in the host's namespace, and its last argument is the host's interface."""
        faults = []
        for host in (host for host in self._network.hosts if host.node in switches):
            switch = switches[host.node]
            port = switch.ports.get(self._wiring.host_port[host.name])
            if port is None or port.peer_index is None:
                continue  # the controller reports a missing port
            try:
                with self._finder.opened(host.name, port) as namespace, namespace.entered():
                    act(host.name, switch, port, socket.if_indextoname(port.peer_index))
            except (LookupError, OSError, CommandError) as error:
                faults.append(f"cannot check the offloads and routes of {host.name}: {error}")
        return faults

    def _trunk_ports(self, switches: Mapping[str, Switch]) -> Iterator[Port]:
        for node, switch in switches.items():
            numbers = self._wiring.link_port[node].values()
            yield from (switch.ports[number] for number in numbers if number in switch.ports)


def _ip(*words: str) -> None:
    run_command(subprocess.Popen, ["ip", *words])


def _lacks_route(wanted: IPv4Network) -> bool:
    """A host with no route at all has no address yet, or its link is down."""
    rows = map(str.split, Path("/proc/thread-self/net/route").read_text().splitlines()[1:])
    prefixes = [
        IPv4Network((socket.ntohl(int(row[1], 16)), int(row[7], 16).bit_count())) for row in rows
    ]
    return bool(prefixes) and not any(map(wanted.subnet_of, prefixes))


def _mtu(interface: str) -> int:
    with socket.socket() as control:
        answer = fcntl.ioctl(control, _GET_MTU, struct.pack("16s24x", interface.encode()))
    return int(struct.unpack_from("16xi", answer)[0])
