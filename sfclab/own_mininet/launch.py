"""Starts the attendant, and gives the controller its agents."""

import contextlib
import logging
import os
import pickle
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv4Network
from pathlib import Path

from controller_app.functions.agent import AgentClient
from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import FunctionDriver
from controller_app.transport.address import Address
from emulation.machine import MachineError, require_machine
from topologies.network import Network

_LOG = logging.getLogger(__name__)
_CONNECT_S = 3


@dataclass(frozen=True)
class Orders:
    network: Network
    catalogue: Catalogue
    nat_addresses: IPv4Network
    openflow_port: int
    folder: Path

    @property
    def sockets(self) -> dict[str, Path]:
        """Where each server's agent listens, unless the scenario gives it another."""
        return {
            node.name: self.folder / str(index)
            for index, node in enumerate(self.network.switches)
            if node.server and not node.agent
        }


@contextlib.contextmanager
def attending(
    network: Network, catalogue: Catalogue, openflow: Address
) -> Iterator[dict[str, FunctionDriver]]:
    """Without root there are no agents, and the controller still serves switches elsewhere."""
    from controller_app.steering.allocation import NAT_ADDRESSES  # too heavy for the attendant

    try:
        require_machine(testbed=False)
    except MachineError as error:
        _LOG.warning("no function can start on Mininet's switches, since %s", error)
        yield {}
        return
    root = "/run" if os.access("/run", os.W_OK) else None  # a socket's path must be short
    folder = Path(tempfile.mkdtemp(prefix="sfclab-", dir=root))
    orders = Orders(network, catalogue, NAT_ADDRESSES, openflow.port, folder)
    argv, pipe = [sys.executable, "-m", "sfclab.own_mininet.attendant"], subprocess.PIPE
    try:
        with subprocess.Popen(
            argv, stdin=pipe, stdout=pipe, cwd="/", start_new_session=True
        ) as process:
            assert process.stdin is not None
            assert process.stdout is not None
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(pickle.dumps(orders))
                process.stdin.flush()
            if not process.stdout.readline():
                raise MachineError("the agents for Mininet's switches did not start")
            yield {
                node: AgentClient(str(path), partial(_connect, path))
                for node, path in orders.sockets.items()
            }
    finally:
        shutil.rmtree(orders.folder, ignore_errors=True)


def _connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(_CONNECT_S)
        connection.connect(str(path))
    except BaseException:
        connection.close()
        raise
    return connection
