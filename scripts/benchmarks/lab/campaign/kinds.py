"""The kinds of fault. Each draws its target and its length, says what it drew, and runs its course.

A fault that the controller must notice stays until it has, or until it has had its time.
"""

import contextlib
import os
import random
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from .. import faults, ring
from ..network import wait_until
from ..site import Document
from .subject import FUNCTION_SERVERS, GUARDED, Guarded, Subject
from .verdicts import NOTICE_S

_SPARES = 4
_LONGEST_S = 60
_FLOODS_AFTER_S = 15


@dataclass
class Fault:
    subject: Subject
    rng: random.Random
    target: str = ""

    def last(self, least_s: float, most_s: float) -> None:
        seconds = self.rng.uniform(least_s, most_s)
        self.target += f" for {seconds:.1f} s"
        time.sleep(seconds)

    def last_until(self, is_noticed: Callable[[], bool]) -> None:
        """Or until the controller has heard every switch for longer than the checks allow it."""
        readings = self.subject.record.readings
        first, deadline = len(readings), time.monotonic() + _LONGEST_S
        time.sleep(1.5)
        while not is_noticed() and time.monotonic() < deadline:
            pairs = pairwise(readings[first:])
            if sum(b.sighted * (b.answered_at - a.answered_at) for a, b in pairs) > NOTICE_S + 2:
                return
            time.sleep(0.2)

    def link(self) -> tuple[str, str]:
        a, b = self.rng.sample(self.rng.choice(ring.LINKS), 2)
        self.target = f"{a} - {b}"
        return a, b

    def some(self, nodes: tuple[str, ...]) -> tuple[str, ...]:
        """One of them, or all."""
        drawn = self.rng.choice([nodes, (self.rng.choice(nodes),)])
        self.target = " ".join(drawn)
        return drawn

    def function_of(self, guarded: Guarded) -> list[int]:
        """Its processes. It has none while it is being restarted, and two while it moves."""
        self.target = guarded.name
        find = partial(faults.stamp_processes, self.subject.site, guarded.mark)
        return wait_until(find, f"a function of {guarded.name} to run", _LONGEST_S)

    def spare(self, number: int) -> Document:
        """A chain that carries no stream."""
        source, destination = self.rng.sample(ring.SWITCHES, 2)
        functions = [ring.firewall(7, self.rng.choice(FUNCTION_SERVERS))]
        return ring.chain(f"spare{number}", source, destination, 6000 + number, functions)

    @contextlib.contextmanager
    def impairing_a_channel(self) -> Iterator[None]:
        self.subject.impaired_channels.add(id(self))
        try:
            yield
        finally:
            self.subject.impaired_channels.discard(id(self))


def channel_dropped(fault: Fault) -> None:
    with fault.impairing_a_channel(), faults.muted(fault.subject.lab, fault.some(ring.SWITCHES)):
        fault.last(4, 14)


def channel_slowed(fault: Fault) -> None:
    source, destination = fault.rng.sample(ring.SWITCHES, 2)
    rules = fault.rng.randint(256, 1024)
    fault.target = f"{source} with {rules} rules"
    with fault.impairing_a_channel(), faults.slowed(fault.subject.lab, source):
        time.sleep(0.5)
        fault.subject.put(ring.chain("wide", source, destination, f"20001-{20000 + rules}"))
    fault.subject.delete("wide")


def controller_stopped(fault: Fault) -> None:
    with faults.frozen([fault.subject.site.controller.pid]):
        fault.last(2, 13)


def controller_killed(fault: Fault) -> None:
    """At about the time that it carries out a request."""
    chain = fault.spare(fault.rng.randrange(_SPARES))
    request = threading.Thread(target=fault.subject.put, args=(chain,))
    request.start()
    time.sleep(fault.rng.uniform(0, 0.3))
    with faults.killed_controller(fault.subject.site):
        fault.last(0, 4)
    request.join()


def agents_frozen(fault: Fault) -> None:
    agents = fault.subject.site.agents
    with faults.frozen(agents[node].pid for node in fault.some(ring.SERVERS)):
        fault.last(6, 13)


def duplicate_datapath(fault: Fault) -> None:
    fault.target = fault.rng.choice(ring.SWITCHES)
    with faults.duplicated(fault.subject.lab, fault.target):
        fault.last(3, 8)


def chains_changed(fault: Fault) -> None:
    for _ in range(4):
        chain = fault.spare(fault.rng.randrange(_SPARES))
        if fault.rng.random() < 0.3:
            fault.subject.delete(chain["name"])
        else:
            fault.subject.put(chain)
        time.sleep(fault.rng.uniform(0, 2))


def chains_replaced(fault: Fault) -> None:
    for _ in range(2):
        numbers = fault.rng.sample(range(_SPARES), fault.rng.randrange(_SPARES))
        fault.subject.replace_others([fault.spare(number) for number in numbers])
        time.sleep(fault.rng.uniform(0, 3))


def chain_moved(fault: Fault) -> None:
    guarded = fault.rng.choice(GUARDED)
    fault.target = guarded.name
    for server in fault.rng.sample(FUNCTION_SERVERS, 2):
        fault.subject.put(guarded.document([server]))
        time.sleep(fault.rng.uniform(0, 2))
    fault.subject.put(guarded.document())


def function_frozen(fault: Fault) -> None:
    guarded = fault.rng.choice(GUARDED)
    with faults.frozen(fault.function_of(guarded)):
        fault.last_until(lambda: fault.subject.delivers(guarded.name))


def function_killed(fault: Fault) -> None:
    for pid in fault.function_of(fault.rng.choice(GUARDED)):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def link_cut(fault: Fault) -> None:
    with faults.cut(fault.subject.lab, *fault.link()):
        fault.last(1, 12)


def link_flapping(fault: Fault) -> None:
    faults.flap(fault.subject.lab, *fault.link(), times=fault.rng.randint(4, 12))


def link_silenced(fault: Fault) -> None:
    with faults.silenced(fault.subject.lab, *fault.link()):
        fault.last(8, 13)


def foreign_rule(fault: Fault) -> None:
    subject, guarded = fault.subject, fault.rng.choice(GUARDED)
    address = subject.lab.hosts[ring.host_at(guarded.destination)].ip
    match, actions = fault.rng.choice(
        [
            (f"in_port={ring.HOST_PORT}", "goto_table:1"),
            (f"udp,tp_dst={guarded.port + 1}", "goto_table:1"),
            (f"ip,nw_dst={address}", "drop"),
        ]
    )
    fault.target = f"{guarded.source} {match} {actions}"
    with faults.foreign_rule(subject.lab, guarded.source, match, actions):
        fault.last_until(lambda: subject.warns_of_bypass(guarded.name))


def chain_table_full(fault: Fault) -> None:
    """The table loses a classifier, and has no room to take it back."""
    subject, guarded = fault.subject, fault.rng.choice(GUARDED)
    fault.target = guarded.name
    with faults.full_table(subject.lab, guarded.source, 0):
        classifier = f"table=0,in_port={ring.HOST_PORT},udp,tp_dst={guarded.port + 1}"
        subject.lab.ofctl("del-flows", guarded.source, classifier)
        fault.last_until(lambda: subject.warns_of_bypass(guarded.name))


def plain_table_full(fault: Fault) -> None:
    node = fault.target = fault.rng.choice(ring.SWITCHES)
    with faults.full_table(fault.subject.lab, node, 1):
        fault.subject.lab.ofctl("del-flows", node, "table=1")
        fault.last(2, 10)


def mac_changed(fault: Fault) -> None:
    subject, guarded = fault.subject, fault.rng.choice(GUARDED)
    host = fault.target = ring.host_at(guarded.destination)
    faults.change_mac(subject.lab, host, f"02:00:00:01:{fault.rng.randbytes(2).hex(':')}")
    fault.last_until(lambda: subject.delivers(guarded.name))


def fail_mode(fault: Fault) -> None:
    """The bridge is left in the default mode, and then loses its controller until it floods."""
    subject, guarded = fault.subject, GUARDED[0]
    fault.target = guarded.source
    with faults.standalone(subject.lab, guarded.source):
        fault.last_until(lambda: subject.warns_of_bypass(guarded.name))
        with fault.impairing_a_channel(), faults.muted(subject.lab, [guarded.source]):
            fault.last(_FLOODS_AFTER_S + 1, _FLOODS_AFTER_S + 2)
        fault.last_until(lambda: not subject.denied[guarded.name].arrivals(time.monotonic() - 1))


Kind = Callable[[Fault], None]
# These touch nothing that a stream passes.
CONTROL_PLANE: tuple[Kind, ...] = (
    *(channel_dropped, channel_slowed, controller_stopped, controller_killed),
    *(agents_frozen, duplicate_datapath, chains_changed, chains_replaced),
)
DATA_PLANE: tuple[Kind, ...] = (
    *(chain_moved, function_frozen, function_killed, link_cut, link_flapping, link_silenced),
    *(foreign_rule, chain_table_full, plain_table_full, mac_changed, fail_mode),
)
_RECONNECTING = (channel_dropped, channel_slowed, controller_stopped, controller_killed, fail_mode)
EXCLUSIVE = [
    {controller_stopped, controller_killed},
    {foreign_rule, chain_table_full},  # the table would refuse the rule
    # When both bridges with one datapath id connect anew, neither is the first.
    *({duplicate_datapath, kind} for kind in _RECONNECTING),
]
