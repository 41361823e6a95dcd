"""Cables a function to its switch through its server's queue."""

from collections.abc import Mapping

from controller_app.functions.driver import INSIDE, OUTSIDE, FunctionError, Instance
from controller_app.functions.namespaces import Namespace
from emulation.cables import Cables, End
from emulation.machine import MachineError
from emulation.nodes import UserspaceSwitch
from topologies.network import Network


class ServerCabling:
    """The testbed's `Cabling`. A packet is served on its way into a function, by either port."""

    def __init__(
        self, network: Network, switches: Mapping[str, UserspaceSwitch], cables: Cables, mtu: int
    ) -> None:
        self._network, self._switches, self._cables, self._mtu = network, switches, cables, mtu

    def attach(self, instance: Instance, namespace: Namespace) -> None:
        switch = self._switches.get(instance.node)
        server = switch and self._network.node(instance.node).server
        if switch is None or server is None:
            raise FunctionError("the testbed has no such server; give it the controller's scenario")
        ends = []
        for name, interface in zip(_ports(instance), (INSIDE, OUTSIDE), strict=True):
            ends += [
                End(
                    switch.namespace,
                    name,
                    self._mtu,
                    delay_ms=self._network.switch_delay_ms + server.virtualization_delay_ms,
                    queue=f"server {instance.node}",
                    cores=server.cpu,
                    work_ms=instance.work_ms,
                ),
                End(namespace, interface, self._mtu, witness=instance.id),
            ]
        try:
            self._cables.plug(instance.id, ends)
            switch.add_ports(_ports(instance))
        except MachineError as error:
            raise FunctionError(str(error)) from error

    def detach(self, instance: Instance) -> None:
        if instance.node in self._switches:
            try:
                self._switches[instance.node].remove_ports(list(_ports(instance)))
            finally:
                self._cables.unplug(instance.id)


def _ports(instance: Instance) -> dict[str, int]:
    return {f"f{instance.id}i": instance.inside_port, f"f{instance.id}o": instance.outside_port}
