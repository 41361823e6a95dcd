"""The connected switches: the rules that each has, the rules it should have, and the difference."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass, field
from typing import TypeVar

from controller_app.functions.driver import FunctionDriver, FunctionError
from controller_app.functions.link_control import LinkControl
from controller_app.openflow.rules import (
    PLAIN_TABLE,
    Action,
    ForeignRule,
    Rule,
    Stage,
    is_group,
    stage_of,
)
from controller_app.openflow.switch import Census, Inventory, Switch

_LOG = logging.getLogger(__name__)
_REPLY_TIMEOUT_S = 20
_UNKNOWN: tuple[Action, ...] = (("unknown",),)  # the actions of a rule that may be gone

_T = TypeVar("_T")


@dataclass
class _Known:
    switch: Switch
    rules: dict[int, tuple[Action, ...]]  # by cookie
    driver: FunctionDriver | None
    foreign: tuple[ForeignRule, ...]
    changes: int = 0  # odd while one is under way
    miscounted_at: int | None = None  # `changes`, when a census last disagreed with the record
    refused: dict[int, str] = field(default_factory=dict)  # the switch's errors, by cookie


@dataclass
class _Wish:
    rule: Rule
    replaces: bool  # it takes the place of its owner's earlier rule, which packets may be using
    owners: list[object] = field(default_factory=list)


class FlowTables:
    """Rules have owners. Two owners may want the same rule, which stays until neither does.

    One thread at a time may change it. Any may ask, and call `rule_removed`, `census` and `audit`.
    """

    def __init__(self, agents: Mapping[str, FunctionDriver], on_damage: Callable[[], None]) -> None:
        self._agents, self._on_damage = agents, on_damage
        self._known: dict[str, _Known] = {}
        self._changed: set[str] = set()  # since `await_changes`
        self._distrusted: set[str] = set()
        self._returned: set[str] = set()  # by a new connection, since `clear_leftovers`
        self._removed: list[tuple[str, int | None]] = []  # None is any rule
        self._owned: dict[object, list[Rule]] = {}
        self._wanted: dict[str, dict[int, _Wish]] = defaultdict(dict)
        self._unsettled: dict[str, set[int]] = defaultdict(set)  # cookies that may need a flow-mod
        self._last_read: dict[str, set[int]] = {}  # what each had when its connection was dropped

    def refresh(self, switches: Mapping[str, Switch]) -> set[str]:
        """Forget closed connections and read the tables of new ones. Returns the nodes changed."""
        suspects = set()
        while self._removed:
            node, cookie = self._removed.pop()
            if cookie is None or (node in self._known and cookie in self._known[node].rules):
                suspects.add(node)
        changed = {
            node
            for node, known in self._known.items()
            if switches.get(node) is not known.switch
            or not known.switch.connected
            or node in suspects | self._distrusted
        }
        same = {node for node in changed if switches.get(node) is self._known[node].switch}
        for node in changed:
            had = self._known.pop(node).rules
            self._last_read[node] = set() if node in self._distrusted else set(had)
        self._distrusted.clear()
        new = {n: s for n, s in switches.items() if s.connected and n not in self._known}
        for node, inventory in replies(
            new, {node: switch.survey() for node, switch in new.items()}
        ):
            driver = inventory.driver or self._agents.get(node)
            self._known[node] = _Known(new[node], inventory.rules, driver, inventory.foreign)
            self._unsettled[node] = {*inventory.rules, *self._wanted[node]}
            changed.add(node)
            self._returned |= {node} - same
            had_wanted = self._last_read.pop(node, set()) & self._wanted[node].keys()
            if lost := sum(not self.has(self._wanted[node][c].rule) for c in had_wanted):
                _LOG.warning("switch %s has lost or changed %d rules; repairing them", node, lost)
                self._on_damage()
        return changed

    def connected(self) -> dict[str, Switch]:
        """The switches whose tables have been read."""
        return {n: each.switch for n, each in self._known.copy().items() if each.switch.connected}

    def switch(self, node: str) -> Switch | None:
        known = self._known.get(node)
        return known.switch if known is not None and known.switch.connected else None

    def driver(self, node: str) -> FunctionDriver | None:
        known = self._known.get(node)
        return known.driver if known else None

    def has(self, rule: Rule) -> bool:
        known = self._known.get(rule.node)
        return known is not None and known.rules.get(rule.cookie) == rule.actions

    def installed(self, node: str) -> list[tuple[Rule, list[object]]]:
        """The wanted rules that the switch has confirmed, with their owners."""
        wishes = list(self._wanted.get(node, {}).values())
        return [(wish.rule, list(wish.owners)) for wish in wishes if self.has(wish.rule)]

    def size(self, node: str) -> int:
        known = self._known.get(node)
        return len(known.rules) + len(known.foreign) if known else 0

    def refusal(self, rule: Rule) -> str | None:
        known = self._known.get(rule.node)
        return known.refused.get(rule.cookie) if known else None

    def refused(self) -> dict[str, dict[int, str]]:
        """The error for each wanted rule that a switch will not take, by node and cookie."""
        found = {}
        for node, known in self._known.copy().items():
            if known.refused:
                wanted = self._wanted[node]
                found[node] = {c: error for c, error in known.refused.copy().items() if c in wanted}
        return {node: errors for node, errors in found.items() if errors}

    def foreign(self) -> dict[str, tuple[ForeignRule, ...]]:
        return {node: known.foreign for node, known in self._known.copy().items() if known.foreign}

    def want(self, owner: object, rules: Iterable[Rule]) -> None:
        """Replace all that `owner` wants."""
        slots = {rule.slot for rule in self._owned.get(owner, ())}
        for rule in self._owned.pop(owner, ()):
            owners = self._wanted[rule.node][rule.cookie].owners
            owners.remove(owner)
            if not owners:
                del self._wanted[rule.node][rule.cookie]
            self._unsettled[rule.node].add(rule.cookie)
        for rule in rules:
            self._owned.setdefault(owner, []).append(rule)
            wish = _Wish(rule, replaces=rule.slot in slots)
            self._wanted[rule.node].setdefault(rule.cookie, wish).owners.append(owner)
            self._unsettled[rule.node].add(rule.cookie)

    def add_missing(self, stage: Stage, *, replacing: bool) -> dict[object, str]:
        """Install one stage and wait for the barriers. Returns errors by the rule's owner.

        A rule that replaces another takes effect at once, so it is left out unless `replacing`.
        """
        missing = {}
        for node, cookies in self._differing([stage], wanted=True).items():
            wishes = (self._wanted[node][cookie] for cookie in cookies)
            if chosen := [wish.rule for wish in wishes if replacing or not wish.replaces]:
                missing[node] = chosen
        errors: dict[object, str] = {}
        for node, refused in self._change({node: (missing[node], ()) for node in missing}):
            for cookie, error in refused.items():
                for owner in self._wanted[node][cookie].owners:
                    errors[owner] = f"switch {node} refused a rule: {error}"
        return errors

    @property
    def has_newcomers(self) -> bool:
        """Whether `clear_leftovers` is due."""
        return bool(self._returned)

    def clear_leftovers(self) -> bool:
        """Remove what has gone out of use on switches that were away. Returns if there was any.

        Those rules may lead to tags and ports that have since been given to other chains, so they
        go before anything is added. Traffic that still waits for its classifier is dropped first,
        and plain routes, which have no tags, are replaced first.
        """
        returned, self._returned = self._returned, set()
        stale = self._differing(list(Stage), wanted=False) if returned else {}
        missing = self._differing(list(Stage), wanted=True) if stale else {}
        first = {
            node: {
                rule.dropping() if rule.stage == Stage.CLASSIFIER else rule
                for rule in (self._wanted[node][cookie].rule for cookie in missing.get(node, ()))
                if rule.stage == Stage.CLASSIFIER
                or (rule.table, rule.stage) == (PLAIN_TABLE, Stage.TRANSIT)
            }
            for node in returned & stale.keys()
        }
        deletions = {}
        for node, refused in self._change({node: (first[node], ()) for node in first}):
            cookies = {rule.cookie for rule in first[node]}
            self._unsettled[node] |= cookies
            kept = {c for c in stale[node] if refused and stage_of(c) == Stage.CLASSIFIER}
            deletions[node] = (), stale[node] - cookies - kept
        # As in `remove_stale_entries`.
        plain = {
            node: ((), cookies)
            for node, (_, stale_here) in deletions.items()
            if (cookies := {c for c in stale_here if stage_of(c) == Stage.PLAIN})
        }
        for node, _ in self._change(plain):
            deletions[node] = (), deletions[node][1] - plain[node][1]
        return bool(list(self._change(deletions)))

    def has_stale(self, stages: Collection[Stage]) -> bool:
        return bool(self._differing(stages, wanted=False))

    def remove_stale(self, stages: Collection[Stage]) -> None:
        stale = self._differing(stages, wanted=False)
        for node, refused in self._change({node: ((), stale[node]) for node in stale}):
            for error in refused.values():
                _LOG.error("switch %s refused to delete a rule: %s", node, error)

    def remove_stale_entries(self) -> None:
        """A plain route goes before the classifiers that keep packets off it."""
        self.remove_stale([Stage.PLAIN])
        self.remove_stale([Stage.CLASSIFIER])

    def distrust(self, nodes: Iterable[str]) -> None:
        """Read these tables again at the next `refresh`.

        After a change that is rolled back, the record cannot say which old rules are still there.
        """
        self._distrusted.update(nodes)

    def rule_removed(self, node: str, cookie: int) -> bool:
        """Returns whether it may be someone else's doing. The next `refresh` then looks."""
        suspect = cookie in self._wanted.get(node, ())
        if suspect:
            self._removed.append((node, cookie))
        return suspect

    def census(
        self, node: str, ports: Collection[int], on_difference: Callable[[], None]
    ) -> "futures.Future[Census]":
        """Find the rules of others, and count ours: one that overwrites ours is not announced.

        The record counts a replaced rule until its deletion, so it must be wrong twice running.
        """
        known, result = self._known.get(node), futures.Future[Census]()
        if known is None:
            result.set_exception(ConnectionError(f"switch {node} is not connected"))
            return result
        mark = known.changes

        def compare(done: "futures.Future[Census]") -> None:
            if error := done.exception():
                return result.set_exception(error)
            if done.result().foreign != known.foreign:
                known.foreign = done.result().foreign
            recorded = sum(not is_group(cookie) for cookie in list(known.rules))
            wrong = done.result().rules != recorded and known.changes == mark and not mark % 2
            if wrong and known.miscounted_at == mark:
                self._removed.append((node, None))
                on_difference()
            known.miscounted_at = mark if wrong else None
            return result.set_result(done.result())

        known.switch.census(ports).add_done_callback(compare)
        return result

    def audit(self, node: str, on_difference: Callable[[], None]) -> int:
        """Compare a table with the record, without waiting for it. Returns the record's size."""
        known = self._known.get(node)
        if known is None or known.changes % 2:
            return 0
        mark = known.changes

        def compare(done: "futures.Future[Inventory]") -> None:
            if (
                not done.exception()
                and done.result().rules != known.rules
                and known.changes == mark
            ):
                self._removed.append((node, None))
                on_difference()

        known.switch.survey().add_done_callback(compare)
        return len(known.rules)

    def await_changes(self) -> None:
        """Wait until the changes so far apply to flows that are cached, where that can be known."""
        changed, self._changed = self._changed, set()
        self.revalidate(changed)

    def revalidate(self, nodes: Collection[str]) -> None:
        """Only a testbed's switches can be asked to, and they all name one agent."""
        for driver in map(self.driver, nodes):
            if isinstance(driver, LinkControl):
                try:
                    driver.revalidate(nodes)
                except FunctionError as error:
                    _LOG.warning("cannot revalidate the flow caches: %s", error)
                return

    def _change(
        self, changes: Mapping[str, tuple[Collection[Rule], Collection[int]]]
    ) -> Iterator[tuple[str, dict[int, str]]]:
        switches = {node: self._known[node].switch for node in changes}
        for node in changes:
            self._known[node].changes += 1
        sent = {node: switch.change(*changes[node]) for node, switch in switches.items()}
        for node, refused in replies(switches, sent):
            self._changed.add(node)
            known, (added, deleted) = self._known[node], changes[node]
            self._doubt_stale(node, {rule.stage for rule in added})
            known.rules |= {r.cookie: r.actions for r in added if r.cookie not in refused}
            if refused or known.refused:
                wanted, errors = self._wanted[node], known.refused | refused
                taken = {rule.cookie for rule in added} - refused.keys()
                known.refused = {c: e for c, e in errors.items() if c in wanted and c not in taken}
            for cookie in set(deleted) - set(refused):
                del known.rules[cookie]
            known.changes += 1
            yield node, refused

    def _doubt_stale(self, node: str, stages: Collection[Stage]) -> None:
        """A new rule may have overwritten one, which must be sent anew if it is wanted again."""
        present, wanted = self._known[node].rules, self._wanted[node]
        for cookie in self._unsettled.get(node, ()) if stages else ():
            if cookie in present and cookie not in wanted and stage_of(cookie) in stages:
                present[cookie] = _UNKNOWN

    def _differing(self, stages: Collection[Stage], *, wanted: bool) -> dict[str, set[int]]:
        """Cookies that are wanted and absent, or else those that are present and unwanted."""
        differing = {}
        for node, unsettled in list(self._unsettled.items()):
            is_up = self.switch(node) is not None
            if is_up:
                present, should = self._known[node].rules, self._wanted[node]
                unsettled -= {
                    c
                    for c in unsettled
                    if present.get(c) == (should[c].rule.actions if c in should else None)
                }
                cookies = {
                    c for c in unsettled if (c in should) == wanted and stage_of(c) in stages
                }
                if cookies:
                    differing[node] = cookies
            if not unsettled or not is_up:  # `refresh` starts it afresh
                del self._unsettled[node]
        return differing


def replies(
    switches: Mapping[str, Switch], pending: "Mapping[str, futures.Future[_T]]"
) -> Iterator[tuple[str, _T]]:
    """A switch that does not answer is closed, so that its table is read again when it returns.

    One that is only slow gets all the time it needs.
    """
    waiting = {node: switches[node].answered for node, each in pending.items() if not each.done()}
    while waiting:
        futures.wait([pending[node] for node in waiting], _REPLY_TIMEOUT_S)
        waiting = {
            node: switches[node].answered
            for node, before in waiting.items()
            if not pending[node].done() and switches[node].answered > before
        }
    for node, future in pending.items():
        try:
            yield node, future.result(timeout=0)
        except (ConnectionError, futures.TimeoutError) as error:
            _LOG.warning("switch %s did not answer: %s", node, str(error) or "timed out")
            switches[node].close()
