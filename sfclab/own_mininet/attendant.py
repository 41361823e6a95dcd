"""The process that looks after the user's Mininet for `sfclab serve`.

It is apart from the controller, whose threads may be coroutines and so cannot enter namespaces.
When its input ends, even as the controller is killed, it takes out all that sfclab has put in.
"""

import contextlib
import logging
import pickle
import re
import select
import shutil
import signal
import socket
import subprocess
import sys

from controller_app.functions.agent import listen_locally, serve_agent
from controller_app.functions.linux.namespaces import CommandError, run_command
from controller_app.openflow.rules import COOKIE_MARK, COOKIE_MASK, GROUP_MARK, GROUP_MASK
from sfclab.own_mininet.adjustments import Adjustments
from sfclab.own_mininet.launch import Orders
from sfclab.own_mininet.survey import Switch, find_switches
from sfclab.own_mininet.switch_agent import SwitchAgent

_LOG = logging.getLogger("sfclab")
_LOOK_S = 0.5
# What is amiss only while Mininet starts or ends is not worth a warning.
_LOOKS_TO_WARN = 4


class _Attendant:
    def __init__(self, orders: Orders) -> None:
        self._orders, self._adjustments = orders, Adjustments(orders.network, orders.nat_addresses)
        self.servers = {node: SwitchAgent(node, orders, self._ours) for node in orders.sockets}
        self._seen: set[str] | None = None
        self._amiss: dict[str, int] = {}

    def look(self) -> None:
        earlier = {node: server.uuid for node, server in self.servers.items()}
        try:
            found = find_switches(self._orders.network)
        except (CommandError, OSError) as error:
            self._warn([f"cannot look for Mininet's switches: {error}"])
            return
        ours = {node: switch for node, switch in found.items() if self._is_ours(switch)}
        present = {switch.uuid for switch in ours.values()}
        for node, server in self.servers.items():
            server.fail_mode = ours[node].fail_mode if node in ours else None
            if (uuid := earlier[node]) and uuid not in present:
                server.leave(uuid)
        if present != self._seen and present:
            _LOG.info("Mininet runs, with %d of %d switches", len(ours), self._expected)
        elif present != self._seen:
            _LOG.info("waiting for Mininet; start mn with %s", self._controller_option)
        self._seen = present
        self._warn([*self._misfits(found), *self._adjustments.apply(ours)])

    def close(self) -> None:
        """The rules go first, so that no packet is sent to a function that has gone."""
        with contextlib.suppress(CommandError, OSError):
            switches = self._ours()
            for node in switches:
                with contextlib.suppress(CommandError):
                    _delete_rules(node)
            self._adjustments.undo(switches)
        for server in self.servers.values():
            server.close()

    @property
    def _expected(self) -> int:
        return len(self._orders.network.switches)

    @property
    def _controller_option(self) -> str:
        port = self._orders.openflow_port
        return "--controller remote" + f",port={port}" * (port != 6653)

    def _ours(self) -> dict[str, Switch]:
        found = find_switches(self._orders.network)
        return {node: switch for node, switch in found.items() if self._is_ours(switch)}

    def _is_ours(self, switch: Switch) -> bool:
        """A Mininet that another controller runs is left alone."""
        pattern = rf"(?:tcp|ssl):\[?(.*?)\]?:{self._orders.openflow_port}"
        targets = (re.fullmatch(pattern, target) for target in switch.controllers)
        return any(_is_local(found[1]) for found in targets if found)

    def _misfits(self, found: dict[str, Switch]) -> list[str]:
        faults = []
        if strays := [node for node, switch in found.items() if not self._is_ours(switch)]:
            advice = f"give mn {self._controller_option}"
            faults.append(f"Mininet's {strays[0]} does not connect to this controller; {advice}")
        if old := [n for n, s in found.items() if s.protocols and "OpenFlow13" not in s.protocols]:
            faults.append(f"Mininet's {old[0]} is not allowed OpenFlow13; add it to its protocols")
        if found and (
            absent := [x.name for x in self._orders.network.switches if x.name not in found]
        ):
            advice = "give mn and sfclab the same --custom and --topo"
            faults.append(
                f"Mininet has no Open vSwitch {absent[0]} with that datapath id; {advice}"
            )
        return faults

    def _warn(self, faults: list[str]) -> None:
        self._amiss = {fault: self._amiss.get(fault, 0) + 1 for fault in faults}
        for fault in (fault for fault, looks in self._amiss.items() if looks == _LOOKS_TO_WARN):
            _LOG.warning("%s", fault)


def _is_local(address: str) -> bool:
    try:
        with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as trial:
            trial.bind((address, 0))
    except OSError:
        return False
    return True


def _delete_rules(bridge: str) -> None:
    def ofctl(command: str, *arguments: str) -> str:
        argv = ["ovs-ofctl", "--timeout=10", "-O", "OpenFlow13", "--", command, bridge, *arguments]
        return run_command(subprocess.Popen, argv)

    ofctl("del-flows", f"cookie={COOKIE_MARK:#x}/{COOKIE_MASK:#x}")
    for group in map(int, re.findall(r"group_id=(\d+)", ofctl("dump-groups"))):
        if group & GROUP_MASK == GROUP_MARK:
            ofctl("del-groups", f"group_id={group}")


def main() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    for name in ("sfclab", "controller_app"):
        logging.getLogger(name).setLevel(logging.INFO)
    orders: Orders = pickle.load(sys.stdin.buffer)
    # A service manager signals every process, and the controller has to stop first.
    signal.signal(signal.SIGTERM, lambda number, frame: None)
    attendant = _Attendant(orders)
    try:
        for node, path in orders.sockets.items():
            serve_agent(attendant.servers[node], listen_locally(path))
        print("ready", flush=True)
        while True:
            try:
                attendant.look()
            except Exception:
                _LOG.exception("looking at Mininet failed, and will go on")
            if select.select([sys.stdin], [], [], _LOOK_S)[0]:
                break
    finally:
        attendant.close()
        shutil.rmtree(orders.folder, ignore_errors=True)


if __name__ == "__main__":
    main()
