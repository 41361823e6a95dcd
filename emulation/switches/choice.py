"""Chooses a datapath by trying it."""

import contextlib

from controller_app.functions.linux.namespaces import CommandError
from controller_app.functions.linux.sandbox import Sandbox
from emulation.cables import Cables
from emulation.machine import BackEnds, MachineError, has_kernel_datapath
from emulation.switches.datapath import Datapath
from emulation.switches.separate import SeparateDaemons
from emulation.switches.trunk import MOST_MTU, Trunk
from topologies.reading.errors import warn

_COSTS = {
    "userspace": "adds about 0.2 ms at each switch where xdp adds 0.03, and carries far fewer "
    "packets; go by the calibrated error",
    "kernel": "starts a daemon for each switch, and so takes more time and memory",
}


def open_datapath(back_ends: BackEnds, sandbox: Sandbox, cables: Cables, mtu: int) -> Datapath:
    """`auto` is `xdp` where that works, and otherwise `kernel` or else `userspace`."""
    name = back_ends.datapath
    if name in ("auto", "xdp"):
        try:
            if back_ends.in_netem:
                raise MachineError("its links have no interfaces for netem")
            if mtu > MOST_MTU:
                raise MachineError(f"it carries packets of up to {MOST_MTU:,} bytes")
            return Trunk(sandbox, cables)
        except (MachineError, CommandError, OSError) as error:
            if name == "xdp":
                cause = f"the xdp datapath does not work here: {error}; use --datapath auto"
                raise MachineError(cause) from error
            name = fallback()
            warn("--datapath", f"xdp is not used: {error}. {cost_of(name)}")
    return SeparateDaemons(name, sandbox, in_netem=back_ends.in_netem)


def fallback() -> str:
    return "kernel" if has_kernel_datapath() else "userspace"


def cost_of(name: str) -> str:
    return f"The {name} datapath {_COSTS[name]}"


def xdp_fault() -> str | None:
    """Why the `xdp` datapath does not start on this machine, if it does not."""
    try:
        with (
            contextlib.closing(Sandbox()) as sandbox,
            contextlib.closing(Cables(sandbox)) as cables,
        ):
            Trunk(sandbox, cables).close()
    except (MachineError, CommandError, OSError) as error:
        return str(error)
    return None
