"""A network, running in Mininet. It touches no system Open vSwitch and no route of the host."""

import contextlib
import re
import resource
import socket
import time
from collections.abc import Callable
from functools import partial

from mininet.net import Mininet

from controller_app.functions.agent import advertise, listen_locally, serve_agent
from controller_app.functions.driver import FunctionError
from controller_app.functions.namespaces import CommandError, run_ip
from controller_app.functions.runner import FunctionRunner
from controller_app.functions.sandbox import Sandbox
from emulation.cables import Cables, End, QueueCounts, set_interface
from emulation.frames import ETHERNET_BYTES
from emulation.machine import BackEnds, MachineError, require_machine
from emulation.netem import NetemLinks
from emulation.nodes import CableLink, SandboxedHost, SandboxedSwitch, controller_socket
from emulation.servers import ServerCabling, stand_in
from topologies.errors import InputError
from topologies.network import Host, Link, Network
from topologies.wiring import wiring_of

HOST_INTERFACE = "eth0"
_CONTROLLER_TIMEOUT_S = 5
_LARGEST_FRAME_BYTES = 9014
# Room for the chain's tag, so that a host can still send full-size packets.
_TRUNK_EXTRA_BYTES = 8


def check_emulable(network: Network, back_ends: BackEnds) -> None:
    if back_ends.in_netem and network.duplex == "shared":
        cause = "netem cannot share one queue between a link's directions; use --links userspace"
        raise InputError("network.duplex", cause)
    if network.packet_bytes > _LARGEST_FRAME_BYTES:
        cause = f"the testbed carries frames of up to {_LARGEST_FRAME_BYTES:,} bytes"
        raise InputError("network.packet_bytes", cause)


class Testbed:
    """Making one opens its sandbox, and `start` fills it. `close` ends everything in it."""

    __test__ = False  # not a test class, whatever pytest makes of its name

    def __init__(self, network: Network, back_ends: BackEnds | None = None) -> None:
        self.back_ends = back_ends = back_ends or BackEnds()
        check_emulable(network, back_ends)
        require_machine(back_ends=back_ends)
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 2**16), most_files))
        self.network = network
        self.switches: dict[str, SandboxedSwitch] = {}  # by node
        self.hosts: dict[str, SandboxedHost] = {}
        self._wiring = wiring_of(network)
        self._mtu = max(1500, network.packet_bytes - ETHERNET_BYTES)
        self._held = contextlib.ExitStack()
        self.mininet = _new_mininet()
        self.sandbox = Sandbox()
        self._netem = NetemLinks(self.sandbox.popen, network.packet_bytes)

    def start(
        self, controller: tuple[str, int], on_node: Callable[[], None] = lambda: None
    ) -> None:
        """Start the network, with its switches pointed at an OpenFlow controller's TCP address."""
        try:
            self._start(controller, on_node)
        except (OSError, CommandError, FunctionError) as error:
            raise MachineError(f"the testbed did not start: {error}") from error

    def await_controller(self) -> bool:
        """Wait until a controller has given every switch some rules. Returns whether it has."""
        deadline = time.monotonic() + _CONTROLLER_TIMEOUT_S + 0.1 * len(self.switches)
        for switch in self.switches.values():
            while "flow_count=0" in switch.dpctl("dump-aggregate", "table=0"):
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.1)
        return True

    def set_link(self, a: str, b: str, *, up: bool) -> None:
        """Pull the cable between two switches, or plug it in again. Both see their port change."""
        for here, there in ((a, b), (b, a)):
            switch = self.switches[here]
            interface = switch.intfs[self._wiring.link_port[here][there]].name
            set_interface(switch.namespace, interface, up=up)

    def restart_queues(self, dilation: float = 1) -> None:
        """Empty them. From now on, links and servers take `dilation` times as long for all."""
        self._netem.restart(dilation)
        self.cables.restart(dilation)

    def count_queues(self) -> QueueCounts:
        """Since the last count or restart."""
        own, kernel = self.cables.count(), self._netem.count()
        return QueueCounts(own.drops | kernel.drops, own.utilisation | kernel.utilisation)

    def close(self) -> None:
        with self._held, contextlib.closing(self.sandbox):
            # The switches go first, or they would tell the controller that their links have failed.
            for switch in self.switches.values():
                switch.kill()
            if self.switches:
                self.cables.unplug_all()

    def __enter__(self) -> "Testbed":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _start(self, controller: tuple[str, int], on_node: Callable[[], None]) -> None:
        sandbox, network = self.sandbox, self.network
        self.cables = Cables(sandbox)
        self._held.callback(self.cables.close)
        host, port = controller
        target = f"TCP:[{host}]" if ":" in host else f"TCP:{host}"
        source = f"UNIX-LISTEN:{controller_socket(sandbox)},fork,backlog=1024"
        sandbox.start_daemon("relay", ["socat", source, f"{target}:{port},nodelay"])

        cabling = ServerCabling(network, self.switches, self.cables, self._mtu)
        runner = FunctionRunner(cabling, sandbox.popen, sandbox.folder / "functions")
        self._held.callback(runner.release)
        agent = sandbox.folder / "agent.sock"
        listener = self._held.enter_context(listen_locally(agent))
        self._held.callback(listener.shutdown, socket.SHUT_RDWR)
        serve_agent(runner, listener, link_control=self)

        for position, (node, number) in enumerate(self._wiring.datapath_id.items(), start=1):
            self.switches[node] = self.mininet.addSwitch(
                f"s{position}",
                dpid=f"{number:016x}",
                sandbox=sandbox,
                description=advertise(agent),
                back_ends=self.back_ends,
            )
            self._held.callback(self.switches[node].release)
            for attached in network.hosts_at[node]:
                self._add_host(attached)
            on_node()
        for link in network.trunks:
            self.mininet.addLink(
                self.switches[link.a],
                self.switches[link.b],
                self._wiring.link_port[link.a][link.b],
                self._wiring.link_port[link.b][link.a],
                plug=partial(self._plug_link, link),
                addr1=None,
                addr2=None,
            )
        self.mininet.start()
        for attached in (each for each in network.hosts if each.ip6):
            self._give_ipv6(attached)
        # With a runner of their own, since the controller stops whatever else its agent lists.
        appliances = FunctionRunner(cabling, sandbox.popen, sandbox.folder / "appliances")
        self._held.callback(appliances.release)
        for appliance in network.appliances:
            appliances.start(stand_in(appliance))

    def _add_host(self, host: Host) -> None:
        node = self.hosts[host.name] = self.mininet.addHost(
            self._mininet_name(host),
            sandbox=self.sandbox,
            ip=f"{host.ip}/32",
            mac=host.mac,
            defaultRoute=f"dev {HOST_INTERFACE}",
        )
        self._held.callback(node.release)
        switch = self.switches[host.node]

        def plug(host_side: str, switch_side: str) -> None:
            ends = [
                End(node.namespace, host_side, self._mtu),
                End(switch.namespace, switch_side, self._mtu, self.network.switch_delay_ms),
            ]
            self.cables.plug(switch_side, ends)

        port = self._wiring.host_port[host.name]
        self.mininet.addLink(
            node, switch, 0, port, intfName1=HOST_INTERFACE, plug=plug, addr1=None, addr2=None
        )

    def _give_ipv6(self, host: Host) -> None:
        namespace = self.hosts[host.name].namespace
        settings = {"accept_dad": 0, "router_solicitations": 0, "disable_ipv6": 0}
        namespace.set_sysctls({f"ipv6/conf/{HOST_INTERFACE}/{k}": v for k, v in settings.items()})
        script = f"address add {host.ip6}/128 dev {HOST_INTERFACE}\n"
        script += f"route add default dev {HOST_INTERFACE}\n"
        with namespace.entered():
            run_ip(self.sandbox.popen, script, "-6")

    def _mininet_name(self, host: Host) -> str:
        """A host's own name, unless Mininet's prompt could not tell it from something else."""
        if re.fullmatch(r"(?!s\d+$|host\d+$)[A-Za-z]\w{0,30}", host.name, re.ASCII):
            return host.name
        return f"host{self.network.hosts.index(host) + 1}"

    def _plug_link(self, link: Link, a_side: str, b_side: str) -> None:
        shared = self.network.duplex == "shared"
        ends = [
            End(
                self.switches[here].namespace,
                interface,
                self._mtu + _TRUNK_EXTRA_BYTES,
                delay_ms=self.network.switch_delay_ms + link.delay_ms,
                queue=f"link {link.a} - {link.b}" if shared else f"link {here} -> {there}",
                rate_mbps=link.bandwidth_mbps,
            )
            for here, there, interface in ((link.a, link.b, a_side), (link.b, link.a, b_side))
        ]
        if self.back_ends.in_netem:
            self._netem.plug(*ends)
        else:
            self.cables.plug(a_side, ends)


def _new_mininet() -> Mininet:
    """Mininet's one-time set-up raises kernel limits for the whole machine, so skip it."""
    was_inited, Mininet.inited = Mininet.inited, True
    try:
        return Mininet(switch=SandboxedSwitch, host=SandboxedHost, link=CableLink, controller=None)
    finally:
        Mininet.inited = was_inited
