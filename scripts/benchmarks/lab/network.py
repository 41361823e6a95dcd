"""Open vSwitch bridges at their defaults, veth cables and hosts, in namespaces of their own."""

import contextlib
import os
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from controller_app.functions.linux.bridge import finish_checksums
from controller_app.functions.linux.namespaces import NO_IPV6, Namespace, run_command
from controller_app.functions.linux.sandbox import Sandbox
from topologies.network import Appliance, Host, Network
from topologies.wiring import wiring_of

OPENFLOW_PORT = 6653
# A process gets the /proc of the lab's PID namespace, and a /run that goes with it.
_OWN_MOUNTS = ("unshare", "--mount-proc", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "-")
_WIRE = """table netdev wire {
  chain west { type filter hook ingress device west priority 0; fwd to east; }
  chain east { type filter hook ingress device east priority 0; fwd to west; }
}
"""
_T = TypeVar("_T")


def wait_until(condition: Callable[[], _T], what: str, limit_s: float = 60) -> _T:
    """Returns the condition's first true value, or raises `TimeoutError`."""
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {limit_s:g} s for {what}")
        time.sleep(0.2)
    return value


class LabNetwork:
    """One ovs-vswitchd with a bridge for each switch. Its sockets and logs are in `folder`.

    Nothing of it is in the machine's own network namespace, and nothing outlives this process.
    """

    def __init__(self, network: Network, folder: Path, held: contextlib.ExitStack) -> None:
        self.network, self.folder, self._held = network, folder, held
        self.wiring = wiring_of(network)
        self.bridges = {node.name: f"s{n}" for n, node in enumerate(network.switches, 1)}
        self.hosts = {host.name: host for host in network.hosts}
        self.namespace = self._new_namespace(NO_IPV6)
        self.host_namespaces = {
            host.name: self._new_namespace({} if host.ip6 else NO_IPV6) for host in network.hosts
        }
        self._sandbox = held.enter_context(contextlib.closing(Sandbox()))
        self._variables = {f"OVS_{kind}DIR": str(folder) for kind in ("RUN", "LOG", "DB")}
        self._variables["PATH"] = f"{os.environ['PATH']}:/usr/sbin:/sbin"

    def run(self, *argv: str, script: str = "", inside: Namespace | None = None) -> str:
        """Runs a command beside the switches, or `inside` another namespace."""
        with (inside or self.namespace).entered():
            popen = partial(subprocess.Popen, env=os.environ | self._variables)
            return run_command(popen, argv, script)

    def start(
        self,
        name: str,
        argv: Sequence[str],
        environment: Mapping[str, str] = os.environ,
        inside: Namespace | None = None,
        **options: Any,
    ) -> "subprocess.Popen[bytes]":
        """Starts a process where `run` would, which logs to `name`.log and ends with the lab."""
        with (self.folder / f"{name}.log").open("a") as log, (inside or self.namespace).entered():
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            return self._sandbox.popen(
                [*_OWN_MOUNTS, *argv],
                **streams | options,
                env={**environment, **self._variables},
                cwd=self.folder,
            )

    def vsctl(self, commands: str) -> str:
        return self.run("ovs-vsctl", "--timeout=50", *commands.split())

    def ofctl(self, command: str, node: str, *arguments: str) -> str:
        return self.run("ovs-ofctl", "-O", "OpenFlow13", command, self.bridges[node], *arguments)

    def interface(self, node: str, neighbour: str) -> str:
        """`node`'s end of the cable between them."""
        return self._interface(node, self.wiring.link_port[node][neighbour])

    def controller_address(self, node: str) -> str:
        """Both ends of a switch's connection have this address, which is its own."""
        return f"127.0.1.{list(self.bridges).index(node) + 1}"

    def point(self, bridge: str, address: str, port: int = OPENFLOW_PORT) -> None:
        """Sets the bridge's controller, as docs/lab.md does."""
        self.vsctl(
            f'-- --id=@c create Controller target="tcp:{address}:{port}" max_backoff=1000 '
            f"connection_mode=out-of-band -- set Bridge {bridge} controller=@c"
        )

    def build(self) -> None:
        addresses = map(self.controller_address, self.bridges)
        self._ip("link set lo up", *(f"address add {each}/32 dev lo" for each in addresses))
        self.run("ovsdb-tool", "create")
        self.start("ovsdb", ["ovsdb-server", f"--remote=punix:{self.folder}/db.sock"])
        self.vsctl("--retry --no-wait init")
        self.start("vswitchd", ["ovs-vswitchd", f"--unixctl={self.folder}/vswitchd.ctl"])
        for link in self.network.trunks:
            a, b = self.interface(link.a, link.b), self.interface(link.b, link.a)
            self._ip(f"link add {a} mtu 1508 type veth peer name {b} mtu 1508")
        for host in self.network.hosts:
            self._add_host(host)
        for appliance in self.network.appliances:
            self._add_appliance(appliance)
        commands = []
        for node, bridge in self.bridges.items():
            commands.append(bridge_commands(bridge, self.wiring.datapath_id[node]))
            ports = {self._interface(node, port): port for port in self.wiring.cabled[node]}
            self._ip(*(f"link set {name} arp off up" for name in ports))
            commands += [
                f"-- add-port {bridge} {name} -- set Interface {name} ofport_request={port}"
                for name, port in ports.items()
            ]
        self.vsctl(" ".join(commands))
        for node, bridge in self.bridges.items():
            self.point(bridge, self.controller_address(node))

    def _add_host(self, host: Host) -> None:
        namespace = self.host_namespaces[host.name]
        self._attach(namespace, "eth0", host.node, self.wiring.host_port[host.name])
        self._ip(
            *([f"link set eth0 address {host.mac}"] if host.mac else []),
            *(f"address add {each}/32 dev eth0" for each in host.addresses if each.version == 4),
            "route add default dev eth0",
            *(f"address add {ip}/64 dev eth0 nodad" for ip in host.addresses if ip.version == 6),
            inside=namespace,
        )

    def _add_appliance(self, appliance: Appliance) -> None:
        namespace = self._new_namespace(NO_IPV6)
        self._attach(namespace, "west", appliance.node, appliance.inside_port)
        self._attach(namespace, "east", appliance.node, appliance.outside_port)
        self.run("nft", "--file", "-", script=_WIRE, inside=namespace)

    def _attach(self, namespace: Namespace, name: str, node: str, port: int) -> None:
        near = self._interface(node, port)
        self._ip(f"link add {near} type veth peer name {name} netns {namespace.path}")
        with namespace.entered():
            finish_checksums(name)
        self._ip(f"link set {name} up", inside=namespace)

    def _interface(self, node: str, port: int) -> str:
        return f"{self.bridges[node]}-{port}"

    def _ip(self, *lines: str, inside: Namespace | None = None) -> None:
        self.run("ip", "-batch", "-", script="\n".join([*lines, ""]), inside=inside)

    def _new_namespace(self, sysctls: dict[str, int]) -> Namespace:
        namespace = self._held.enter_context(contextlib.closing(Namespace.new_network()))
        namespace.set_sysctls(sysctls)
        return namespace


def bridge_commands(bridge: str, datapath_id: int) -> str:
    return (
        f"-- add-br {bridge} -- set Bridge {bridge} datapath_type=netdev fail_mode=secure "
        f"protocols=OpenFlow13 other_config:datapath-id={datapath_id:016x}"
    )


@contextlib.contextmanager
def lab_network(network: Network, folder: Path) -> Iterator[LabNetwork]:
    with contextlib.ExitStack() as held:
        lab = LabNetwork(network, folder, held)
        lab.build()
        yield lab
