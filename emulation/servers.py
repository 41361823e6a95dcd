"""Cables a function to its switch through its server's queue, and stands in for appliances."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from controller_app.functions.builtin.configs import BUILTIN_TYPES, MAX_RATE_MBPS, TRANSLATING_TYPES
from controller_app.functions.driver import (
    INSIDE,
    OUTSIDE,
    FunctionError,
    Instance,
    appliance_instance,
)
from controller_app.functions.linux.bridge import function_ports
from controller_app.functions.linux.namespaces import Namespace
from emulation.cables import Cables, End
from emulation.machine import MachineError
from emulation.switches.nodes import SandboxedSwitch
from topologies.network import Appliance, Network


class ServerCabling:
    """The testbed's `Cabling`. A packet is served on its way into a function, by either port."""

    def __init__(
        self, network: Network, switches: Mapping[str, SandboxedSwitch], cables: Cables, mtu: int
    ) -> None:
        self._network, self._switches, self._cables, self._mtu = network, switches, cables, mtu
        self.namespaces: dict[str, Namespace] = {}  # by instance

    def attach(self, instance: Instance, namespace: Namespace) -> None:
        network, switch = self._network, self._switches.get(instance.node)
        server = switch and network.node(instance.appliance or instance.node).server
        if switch is None or server is None:
            raise FunctionError("the testbed has no such server; give it the controller's scenario")
        entering: dict[str, Any] = {
            "queue": f"server {instance.node}",
            "cores": server.cpu,
            "work_ms": instance.work_ms,
        }
        leaving: dict[str, Any] = {}
        if instance.appliance:
            rate_mbps = network.link(instance.node, instance.appliance).bandwidth_mbps
            entering = leaving = {
                "queue": f"appliance {instance.appliance}",
                "rate_mbps": rate_mbps,
            }
            if network.duplex == "full":
                leaving = leaving | {"queue": f"appliance {instance.appliance}, leaving"}
        delay_ms = network.switch_delay_ms + server.virtualization_delay_ms
        ends = []
        for name, interface in zip(function_ports(instance), (INSIDE, OUTSIDE), strict=True):
            ends += [
                End(switch.cable_namespace, name, self._mtu, delay_ms, **entering),
                End(namespace, interface, self._mtu, witness=instance.id, **leaving),
            ]
        try:
            self._cables.plug(
                instance.id, [replace(e, carries_copies=instance.is_tap) for e in ends]
            )
            switch.datapath.add_ports(switch, function_ports(instance))
        except MachineError as error:
            raise FunctionError(str(error)) from error
        self.namespaces[instance.id] = namespace

    def detach(self, instance: Instance) -> None:
        self.namespaces.pop(instance.id, None)
        if (switch := self._switches.get(instance.node)) is None:
            return
        try:
            try:
                switch.datapath.remove_ports(switch, function_ports(instance))
            finally:
                self._cables.unplug(instance.id)
        except MachineError as error:
            raise FunctionError(str(error)) from error

    def fail_mode(self, node: str) -> str | None:
        switch = self._switches.get(node)
        return switch.datapath.fail_mode(switch) if switch else None


def stand_in(appliance: Appliance) -> Instance:
    """The built-in function of its type, or else one that only passes frames on."""
    kind = (
        appliance.type if appliance.type in BUILTIN_TYPES.keys() - TRANSLATING_TYPES else "monitor"
    )
    configs: dict[str, dict[str, Any]] = {
        "ids": {"signature": [], "action": "count"},
        "rate-limiter": {"rate_mbps": min(appliance.capacity_mbps, MAX_RATE_MBPS)},
    }
    config = configs.get(kind, {})
    if appliance.source_address is not None:
        kind, config = "nat", {"address": str(appliance.source_address)}
    return appliance_instance(appliance).model_copy(update={"type": kind, "config": config})
