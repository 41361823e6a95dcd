"""A network, running in Mininet. It touches no system Open vSwitch and no route of the host."""

import contextlib
import os
import re
import resource
import socket
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

from mininet.net import Mininet

from controller_app.functions.agent import advertise, listen_locally, serve_agent
from controller_app.functions.builtin.ids_command import ids_code
from controller_app.functions.driver import INSIDE, OUTSIDE, FunctionError
from controller_app.functions.linux.namespaces import CommandError, run_ip
from controller_app.functions.linux.sandbox import Sandbox
from controller_app.functions.running.runner import FunctionRunner
from emulation.cables import Cables, End, QueueCounts
from emulation.capture import Capture
from emulation.delay_line.protocol import FROM_HOST, TO_HOST
from emulation.frames import ETHERNET_BYTES
from emulation.hosts import HOST_INTERFACE, first_address, ip_script, sysctls
from emulation.machine import BackEnds, MachineError, require_machine, usable_cores
from emulation.netem import NetemLinks
from emulation.servers import ServerCabling, stand_in
from emulation.switches.choice import open_datapath
from emulation.switches.datapath import CapturePoint
from emulation.switches.nodes import CableLink, SandboxedHost, SandboxedSwitch, controller_socket
from emulation.switches.trunk import MOST_MTU
from topologies.network import Host, Link, Network
from topologies.reading.errors import InputError, require_known
from topologies.wiring import wiring_of

_CONTROLLER_TIMEOUT_S = 5
_LARGEST_FRAME_BYTES = 9014
# Room for the chain's tag, so that a host can still send full-size packets.
_TAG_ROOM_BYTES = 8


def check_emulable(network: Network, back_ends: BackEnds) -> None:
    if back_ends.in_netem and network.duplex == "shared":
        cause = "netem cannot share one queue between a link's directions; use --links userspace"
        raise InputError("network.duplex", cause)
    if back_ends.datapath == "xdp" and back_ends.in_netem:
        raise InputError("datapath", "xdp has no interfaces for netem; use --links userspace")
    if back_ends.datapath == "xdp" and network.packet_bytes > MOST_MTU + ETHERNET_BYTES:
        cause = f"xdp carries frames of up to {MOST_MTU + ETHERNET_BYTES:,} bytes"
        raise InputError("network.packet_bytes", f"{cause}; use --datapath auto")
    if network.packet_bytes > _LARGEST_FRAME_BYTES:
        cause = f"the testbed carries frames of up to {_LARGEST_FRAME_BYTES:,} bytes"
        raise InputError("network.packet_bytes", cause)


class EmulatedNetwork:
    """Making one opens its sandbox, and `start` fills it. `close` ends everything in it.

    `seed` is for the links' loss and jitter.
    """

    __test__ = False  # not a test class, whatever pytest makes of its name

    def __init__(self, network: Network, back_ends: BackEnds | None = None, seed: int = 0) -> None:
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
        self._held, self._first_to_close = contextlib.ExitStack(), contextlib.ExitStack()
        self.mininet = _new_mininet()
        self.sandbox = Sandbox()
        self._netem = NetemLinks(self.sandbox.popen, network.packet_bytes, seed)
        self._seed, self._is_built = seed, False

    def build(self, on_node: Callable[[], None] = lambda: None) -> None:
        """Do all that needs no controller, which can then start meanwhile."""
        with _starting():
            self._build(on_node)
        self._is_built = True

    def start(self, controller: tuple[str, int]) -> None:
        """Start the switches, pointed at an OpenFlow controller's TCP address."""
        if not self._is_built:
            self.build()
        host, port = controller
        target = f"TCP:[{host}]" if ":" in host else f"TCP:{host}"
        source = f"UNIX-LISTEN:{controller_socket(self.sandbox)},fork,backlog=1024"
        with _starting():
            self.sandbox.start_daemon("relay", ["socat", source, f"{target}:{port},nodelay"])
            self.mininet.start()
            # With a runner of their own, since the controller stops whatever else its agent lists.
            appliances = self._runner("appliances")
            for appliance in self.network.appliances:
                appliances.start(stand_in(appliance))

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
        try:
            self.datapath.set_ports([self.link_end(a, b), self.link_end(b, a)], up=up)
        except OSError as error:
            raise MachineError(f"cannot set the link {a} - {b}: {error}") from error

    def link_end(self, here: str, there: str) -> tuple[SandboxedSwitch, str]:
        """The switch at `here`, and the name of its interface towards `there`."""
        switch = self.switches[here]
        return switch, switch.intfs[self._wiring.link_port[here][there]].name

    def at_host(self, name: str) -> CapturePoint:
        return CapturePoint(self.hosts[name].namespace, HOST_INTERFACE)

    def at_link(self, here: str, there: str) -> CapturePoint:
        self.network.require_trunk(here, there)
        return self.datapath.capture_point(*self.link_end(here, there))

    def at_function(self, instance_id: str, port: str) -> CapturePoint:
        if instance_id not in self.servers.namespaces:
            raise InputError("function", "is not running")
        interface = require_known("port", port, (INSIDE, OUTSIDE))
        return CapturePoint(self.servers.namespaces[instance_id], interface)

    def capture(self, point: CapturePoint, path: str | os.PathLike[str]) -> Capture:
        """It ends with the testbed at the latest."""
        return self._first_to_close.enter_context(Capture(point, path, self.cables))

    def revalidate(self, nodes: Collection[str]) -> None:
        self.datapath.revalidate([self.switches[node] for node in nodes if node in self.switches])

    @contextlib.contextmanager
    def measuring(self) -> Iterator[None]:
        """Keep every core awake: one that sleeps takes a variable time to wake.

        Those that Open vSwitch does not poll on spin at idle priority, unless that would use up a
        CPU quota.
        """
        cores = self._cores_left() if usable_cores() >= len(os.sched_getaffinity(0)) else set()
        with contextlib.ExitStack() as held:
            for core in cores:
                argv = ["bash", "-c", "while :; do :; done"]
                spinner = self.sandbox.popen(argv, stdin=subprocess.DEVNULL)
                held.callback(spinner.wait)
                held.callback(spinner.kill)
                os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
                os.sched_setaffinity(spinner.pid, [core])
            with self.datapath.at_full_speed():
                yield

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
            self._first_to_close.close()

    def __enter__(self) -> "EmulatedNetwork":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _build(self, on_node: Callable[[], None]) -> None:
        sandbox, network = self.sandbox, self.network
        self.cables = self._held.enter_context(contextlib.closing(Cables(sandbox)))
        self.cables.start(self._mtu + _TAG_ROOM_BYTES, self._seed)
        self.datapath = open_datapath(self.back_ends, sandbox, self.cables, self._mtu)
        self._first_to_close.callback(self.datapath.close)

        self.servers = ServerCabling(network, self.switches, self.cables, self._mtu)
        agent = sandbox.folder / "agent.sock"
        runner = self._runner("functions")
        listener = self._held.enter_context(listen_locally(agent))
        self._held.callback(listener.shutdown, socket.SHUT_RDWR)
        serve_agent(runner, listener, link_control=self)

        for position, (node, number) in enumerate(self._wiring.datapath_id.items(), start=1):
            self.switches[node] = self.mininet.addSwitch(
                f"s{position}",
                dpid=f"{number:016x}",
                sandbox=sandbox,
                description=advertise(agent),
                datapath=self.datapath,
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
        self.mininet.build()
        for attached in network.hosts:
            self._configure(attached)
        ids_code(sandbox.popen, sandbox.folder / "functions")  # compiles it, the first time

    def _runner(self, folder: str) -> FunctionRunner:
        def popen(argv: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
            """A function that woke on the PMD thread's core would stop every switch."""
            cores = os.sched_getaffinity(0)
            os.sched_setaffinity(0, self._cores_left() or cores)
            try:
                return self.sandbox.popen(argv, **options)
            finally:
                os.sched_setaffinity(0, cores)

        runner = FunctionRunner(self.servers, popen, self.sandbox.folder / folder)
        self._held.callback(runner.release)
        return runner

    def _cores_left(self) -> set[int]:
        return os.sched_getaffinity(0) - {self.datapath.pmd_core}

    def _add_host(self, host: Host) -> None:
        node = self.hosts[host.name] = self.mininet.addHost(
            self._mininet_name(host),
            sandbox=self.sandbox,
            ip=first_address(host),
            mac=host.emulated_mac,
            defaultRoute=f"dev {HOST_INTERFACE}",
        )
        self._held.callback(node.release)
        if host.ip is None:
            node.own_resolver()
        switch, switching_ms = self.switches[host.node], self.network.switch_delay_ms

        def plug(host_side: str, switch_side: str) -> None:
            up, down = (self._host_link(host, direction) for direction in (FROM_HOST, TO_HOST))
            ends = [
                End(node.namespace, host_side, self._mtu, **up),
                End(switch.cable_namespace, switch_side, self._mtu, switching_ms, **down),
            ]
            self.cables.plug(switch_side, ends)

        port = self._wiring.host_port[host.name]
        self.mininet.addLink(
            node, switch, 0, port, intfName1=HOST_INTERFACE, plug=plug, addr1=None, addr2=None
        )

    def _host_link(self, host: Host, direction: int) -> dict[str, Any]:
        """The figures of an `End`. With no rate, a link has no queue."""
        a, b = (host.name, host.node) if direction == FROM_HOST else (host.node, host.name)
        is_shared = self.network.duplex == "shared"
        queue = f"link {host.name} - {host.node}" if is_shared else f"link {a} -> {b}"
        return {
            "host_link": direction,
            "host_delay_ms": host.delay_ms or 0,
            "queue": queue if host.bandwidth_mbps else None,
            "rate_mbps": host.bandwidth_mbps,
        }

    def _configure(self, host: Host) -> None:
        namespace = self.hosts[host.name].namespace
        namespace.set_sysctls(sysctls(host))
        with namespace.entered():
            run_ip(self.sandbox.popen, ip_script(self.network, host))

    def _mininet_name(self, host: Host) -> str:
        """A host's own name, unless Mininet's prompt could not tell it from something else."""
        if re.fullmatch(r"(?!s\d+$|host\d+$)[A-Za-z]\w{0,30}", host.name, re.ASCII):
            return host.name
        return f"host{self.network.hosts.index(host) + 1}"

    def _plug_link(self, link: Link, a_side: str, b_side: str) -> None:
        shared = self.network.duplex == "shared"
        ends = [
            End(
                self.switches[here].cable_namespace,
                interface,
                self._mtu + _TAG_ROOM_BYTES,
                delay_ms=self.network.switch_delay_ms + link.delay_ms,
                queue=f"link {link.a} - {link.b}" if shared else f"link {here} -> {there}",
                rate_mbps=link.bandwidth_mbps,
                loss=link.loss or 0,
                jitter_ms=link.jitter_ms or 0,
                buffer_packets=link.buffer_packets,
            )
            for here, there, interface in ((link.a, link.b, a_side), (link.b, link.a, b_side))
        ]
        if self.back_ends.in_netem:
            self._netem.plug(*ends)
        else:
            self.cables.plug(a_side, ends)


@contextlib.contextmanager
def _starting() -> Iterator[None]:
    try:
        yield
    except (OSError, CommandError, FunctionError) as error:
        raise MachineError(f"the testbed did not start: {error}") from error


def _new_mininet() -> Mininet:
    """Mininet's one-time set-up raises kernel limits for the whole machine, so skip it."""
    was_inited, Mininet.inited = Mininet.inited, True
    try:
        return Mininet(switch=SandboxedSwitch, host=SandboxedHost, link=CableLink, controller=None)
    finally:
        Mininet.inited = was_inited
