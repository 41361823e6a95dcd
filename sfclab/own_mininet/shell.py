"""Runs `measure`'s probes on the hosts of the user's Mininet."""

import contextlib
import os
from collections.abc import Iterator, Mapping

from controller_app.functions.linux.namespaces import CommandError
from emulation.machine import MachineError
from sfclab.client import Client
from sfclab.measuring.remote import HostShell
from sfclab.own_mininet.survey import HostFinder, Switch, find_switches
from topologies.network import Host, Network
from topologies.reading.errors import InputError, Tally
from topologies.wiring import wiring_of

# Up to this, a link's delay is a veth pair's own.
_UNSHAPED_MS = 0.1


def running_switches(network: Network) -> dict[str, Switch]:
    """Empty unless this machine has every switch of the network, and lets us see them."""
    with contextlib.suppress(CommandError, OSError):
        if len(found := find_switches(network)) == len(network.switches):
            return found
    return {}


@contextlib.contextmanager
def mininet_shell(network: Network, client: Client) -> Iterator[HostShell]:
    switches = running_switches(network)
    if not switches or os.geteuid() != 0:
        cause = "no Mininet with this network's switches runs on this machine"
        cause = cause if os.geteuid() == 0 else "only root can enter Mininet's hosts"
        raise MachineError(f'{cause}; for other hosts give --run, such as --run "ssh {{host}}"')
    _warn_of_unshaped_links(network, switches)
    _require_same_network(network, client)
    with contextlib.ExitStack() as held:
        yield _MininetShell(network, switches, held)


class _MininetShell(HostShell):
    """It names a namespace by a handle, since a process id could come to mean another."""

    def __init__(
        self, network: Network, switches: Mapping[str, Switch], held: contextlib.ExitStack
    ) -> None:
        self._switches, self._held, self._finder = switches, held, HostFinder()
        self._ports = wiring_of(network).host_port
        self._paths: dict[str, str] = {}

    def command(self, host: Host) -> list[str]:
        if host.name not in self._paths:
            number = self._ports[host.name]
            if (port := self._switches[host.node].ports.get(number)) is None:
                raise MachineError(f"Mininet's {host.node} has no port {number} for {host.name}")
            try:
                namespace = self._held.enter_context(self._finder.opened(host.name, port))
            except LookupError as error:
                raise MachineError(str(error)) from None
            self._paths[host.name] = namespace.path
        return ["nsenter", f"--net={self._paths[host.name]}"]


def _require_same_network(network: Network, client: Client) -> None:
    """Most topologies have the same names, so those alone would not show a wrong option."""
    shown, ports = client.network(), wiring_of(network).host_port
    theirs = {
        f"the link {x['a']} - {x['b']}": (x["delay_ms"], x["bandwidth_mbps"])
        for x in shown["links"]
    }
    ours = {f"the link {x.a} - {x.b}": (x.delay_ms, x.bandwidth_mbps) for x in network.trunks}
    odd = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
    known = {(x["name"], x["node"], x["port"]): x["ip"] for x in shown["hosts"]}
    odd += [
        f"the host {x.name}"
        for x in network.hosts
        if x.ip and known.get((x.name, x.node, ports[x.name])) != str(x.ip)
    ]
    if odd:
        advice = "give `measure` the file and the topology's options that `serve` has"
        raise InputError(
            "network", f"{odd[0]} is not as the controller at {client.url} has it; {advice}"
        )


def _warn_of_unshaped_links(network: Network, switches: Mapping[str, Switch]) -> None:
    wiring, tally = wiring_of(network), Tally("Mininet")
    ends = [(x.a, x.b, wiring.link_port[x.a][x.b], x.delay_ms) for x in network.trunks]
    ends += [(x.node, x.name, wiring.host_port[x.name], x.delay_ms or 0) for x in network.hosts]
    for node, other, number, delay_ms in ends:
        port = switches[node].ports.get(number)
        if delay_ms > _UNSHAPED_MS and port and not port.is_shaped:
            advice = "mn needs --link tc, and the kernel's sch_netem"
            tally.add(f"links lack the delay that the model has; {advice}", f"{node} - {other}")
    tally.report()
