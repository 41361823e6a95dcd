"""Which connection is each node's switch, where several claim one datapath id."""

import logging
import threading
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass

from controller_app.openflow.switch import Switch
from topologies.addresses import datapath_text

_LOG = logging.getLogger(__name__)
# How long a switch may be away before a known duplicate is taken to have replaced it.
SUCCESSION_S = 30.0


@dataclass
class _Claimant:
    """One switch, across its connections."""

    switch: Switch
    fits: bool = False  # it has had all the ports that the file gives its node
    is_duplicate: bool = False  # the seated one has answered since this one came
    doubted: tuple[Switch, int] | None = None  # that one, and its answers when this one came


class Roster:
    """The first switch keeps its seat, unless only a later one has the ports that the file lists.

    The others stay connected and are sent no rule, since a closed one would come straight back.
    """

    def __init__(self, ports: Mapping[str, Collection[int]], clock: Callable[[], float]) -> None:
        self._ports, self._clock = ports, clock
        self.seated: dict[str, Switch] = {}
        self._claimants: dict[str, dict[Hashable, _Claimant]] = {}  # in the order that they came
        self._vacant_since: dict[str, float] = {}
        self._lock = threading.Lock()

    def admit(self, node: str, switch: Switch) -> None:
        with self._lock:
            claimants = self._claimants.setdefault(node, {})
            claimant = claimants.setdefault(switch.identity, _Claimant(switch))
            earlier, claimant.switch, switch.parked = claimant.switch, switch, True
            if earlier is not switch:
                earlier.close()
            self._seat(node)

    def review(self) -> None:
        with self._lock:
            for node, claimants in self._claimants.items():
                if len(claimants) > 1:
                    self._seat(node)

    def connections(self) -> list[Switch]:
        """Parked ones too."""
        with self._lock:
            claimants = (each for listed in self._claimants.values() for each in listed.values())
            return [each.switch for each in claimants if each.switch.connected]

    def duplicates(self, datapath_ids: Mapping[str, int]) -> dict[str, list[str]]:
        """In words, by node."""
        self.review()
        found: dict[str, list[str]] = {}
        with self._lock:
            for node, claimants in self._claimants.items():
                for each in claimants.values():
                    if each.is_duplicate and each.switch.parked and each.switch.connected:
                        found.setdefault(node, []).append(
                            f"two switches have datapath id {datapath_text(datapath_ids[node])}: "
                            f"{self.seated[node].address} is taken as {node}, and "
                            f"{each.switch.address} is ignored"
                        )
        return found

    def _seat(self, node: str) -> None:
        present = [each for each in self._claimants[node].values() if each.switch.connected]
        for each in present:
            each.fits |= all(port in each.switch.ports for port in self._ports.get(node, ()))
        holder, now = self.seated.get(node), self._clock()
        if holder is not None and holder.connected:
            self._vacant_since.pop(node, None)
            eligible = present
        else:
            is_overdue = now >= self._vacant_since.setdefault(node, now) + SUCCESSION_S
            eligible = [each for each in present if is_overdue or not each.is_duplicate]
        best = max(eligible, key=lambda each: each.fits, default=None)
        if best is None:
            return
        if best.switch is not holder:
            _LOG.info("switch %s connected", node)
            self._vacant_since.pop(node, None)
            if holder is not None:
                holder.parked = True
            self.seated[node], best.switch.parked = best.switch, False
            best.is_duplicate, best.doubted = False, None
        for other in present:
            if other is not best and not other.is_duplicate:
                self._doubt(node, best.switch, other)

    def _doubt(self, node: str, holder: Switch, other: _Claimant) -> None:
        """The holder may be gone with its connection still open, and the other its replacement."""
        if other.doubted is None or other.doubted[0] is not holder:
            other.doubted = holder, holder.answered
            holder.ping()
        if holder.answered > other.doubted[1]:
            other.is_duplicate = True
            _LOG.warning(
                "ignoring %s, which has the datapath id of %s at %s",
                other.switch.address,
                node,
                holder.address,
            )
