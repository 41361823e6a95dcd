"""A function that runs in the kernel cannot hang, but it can lose what was set up for it.

Everything here is called inside the function's network namespace.
"""

import fcntl
import socket
import struct

from controller_app.functions.builtin.rulesets import TABLE
from controller_app.functions.driver import INSIDE, OUTSIDE
from controller_app.functions.linux import netlink
from controller_app.functions.linux.namespaces import read_proc

_GET_FLAGS, _UP = 0x8913, 0x1


class BuiltInSetUp:
    """What a built-in function was given, which it should keep exactly."""

    def __init__(self, *, routed: bool) -> None:
        self._generation, self._rules = netlink.ruleset_generation(), _own_rules()
        self._routing = netlink.routing_tables() if routed else None

    def fault(self, *, is_losing_frames: bool) -> str | None:
        if (generation := netlink.ruleset_generation()) != self._generation:
            if _own_rules() == self._rules:
                self._generation = generation
            elif netlink.ruleset_generation() == generation:  # or they changed as they were read
                return "its nftables rules were flushed or changed"
        if not _ports_are_up():
            return "one of its interfaces is down"
        if is_losing_frames and self._routing is not None:
            is_forwarding = int(read_proc("/proc/sys/net/ipv4/ip_forward"))
            if not is_forwarding or not self._routing <= netlink.routing_tables():
                return "it has lost its routing"
        return None


class CustomSetUp:
    """What a command left in the kernel when it exited. Its owner may change that."""

    def __init__(self, *, routed: bool) -> None:
        self._not_its_own = {TABLE} if routed else set()
        self._had_rules = False
        self._generation = b""

    def fault(self) -> str | None:
        if (generation := netlink.ruleset_generation()) != self._generation:
            has_rules = bool(netlink.table_names() - self._not_its_own)
            if self._had_rules and not has_rules:
                return "its nftables rules were flushed"
            self._generation, self._had_rules = generation, has_rules
        return None


def _own_rules() -> int:
    return hash(tuple(netlink.ruleset(TABLE)))


def _ports_are_up() -> bool:
    with socket.socket(type=socket.SOCK_DGRAM) as control:
        asked = (struct.pack("16s24x", port.encode()) for port in (INSIDE, OUTSIDE))
        answers = (fcntl.ioctl(control, _GET_FLAGS, each) for each in asked)
        return all(struct.unpack_from("H", answer, 16)[0] & _UP for answer in answers)
