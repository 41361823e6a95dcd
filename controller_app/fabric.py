"""The connected switches: the rules that each has, the rules it should have, and the difference."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass, field
from typing import TypeVar

from controller_app.functions.driver import FunctionDriver
from controller_app.rules import Rule, Stage, stage_of
from controller_app.switch import Switch

_LOG = logging.getLogger(__name__)
_REPLY_TIMEOUT_S = 20

_T = TypeVar("_T")


@dataclass
class _Known:
    switch: Switch
    cookies: set[int]
    driver: FunctionDriver | None


@dataclass
class _Wish:
    rule: Rule
    replaces: bool  # it takes the place of its owner's earlier rule, which packets may be using
    owners: list[object] = field(default_factory=list)


class Fabric:
    """Rules have owners. Two owners may want the same rule, which stays until neither does."""

    def __init__(self) -> None:
        self._known: dict[str, _Known] = {}
        self._distrusted: set[str] = set()
        self._owned: dict[object, list[Rule]] = {}
        self._wanted: dict[str, dict[int, _Wish]] = defaultdict(dict)
        self._unsettled: dict[str, set[int]] = defaultdict(set)  # cookies that may need a flow-mod

    def refresh(self, switches: Mapping[str, Switch]) -> set[str]:
        """Forget closed connections and read the tables of new ones. Returns the nodes changed."""
        changed = {
            node
            for node, known in self._known.items()
            if switches.get(node) is not known.switch
            or not known.switch.connected
            or node in self._distrusted
        }
        self._distrusted.clear()
        for node in changed:
            del self._known[node]
        new = {n: s for n, s in switches.items() if s.connected and n not in self._known}
        for node, survey in _replies(new, {node: switch.survey() for node, switch in new.items()}):
            self._known[node] = _Known(new[node], survey.cookies, survey.driver)
            self._unsettled[node] = survey.cookies | set(self._wanted[node])
            changed.add(node)
        return changed

    def is_up(self, node: str) -> bool:
        known = self._known.get(node)
        return known is not None and known.switch.connected

    def driver(self, node: str) -> FunctionDriver | None:
        known = self._known.get(node)
        return known.driver if known else None

    def has(self, rule: Rule) -> bool:
        return rule.node in self._known and rule.cookie in self._known[rule.node].cookies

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
        missing = {
            node: chosen
            for node, cookies in self._differing([stage], wanted=True).items()
            if (chosen := {c for c in cookies if replacing or not self._wanted[node][c].replaces})
        }
        sent = {
            node: self._known[node].switch.change([self._wanted[node][c].rule for c in cookies], ())
            for node, cookies in missing.items()
        }
        errors: dict[object, str] = {}
        for node, refused in _replies({node: self._known[node].switch for node in sent}, sent):
            self._known[node].cookies |= missing[node] - set(refused)
            for cookie, error in refused.items():
                for owner in self._wanted[node][cookie].owners:
                    errors[owner] = f"switch {node} refused a rule: {error}"
        return errors

    def has_stale(self, stages: Collection[Stage]) -> bool:
        return bool(self._differing(stages, wanted=False))

    def remove_stale(self, stages: Collection[Stage]) -> None:
        stale = self._differing(stages, wanted=False)
        sent = {node: self._known[node].switch.change((), stale[node]) for node in stale}
        for node, refused in _replies({node: self._known[node].switch for node in sent}, sent):
            self._known[node].cookies -= stale[node] - set(refused)
            for error in refused.values():
                _LOG.error("switch %s refused to delete a rule: %s", node, error)

    def distrust(self, nodes: Iterable[str]) -> None:
        """Read these tables again at the next `refresh`.

        A new rule replaces one with the same match, which stays on record until its deletion. So
        the record is wrong if a change is abandoned between the two.
        """
        self._distrusted.update(nodes)

    def _differing(self, stages: Collection[Stage], *, wanted: bool) -> dict[str, set[int]]:
        """Cookies that are wanted and absent, or else those that are present and unwanted."""
        differing = {}
        for node, unsettled in list(self._unsettled.items()):
            if self.is_up(node):
                present, should = self._known[node].cookies, self._wanted[node]
                unsettled -= {c for c in unsettled if (c in present) == (c in should)}
                cookies = {
                    c for c in unsettled if (c in should) == wanted and stage_of(c) in stages
                }
                if cookies:
                    differing[node] = cookies
            if not unsettled or not self.is_up(node):  # `refresh` starts it afresh
                del self._unsettled[node]
        return differing


def _replies(
    switches: Mapping[str, Switch], pending: "Mapping[str, futures.Future[_T]]"
) -> Iterator[tuple[str, _T]]:
    """A switch that does not answer is closed, so that its table is read again when it returns."""
    futures.wait(pending.values(), _REPLY_TIMEOUT_S)
    for node, future in pending.items():
        try:
            yield node, future.result(timeout=0)
        except (ConnectionError, futures.TimeoutError) as error:
            _LOG.warning("switch %s did not answer: %s", node, str(error) or "timed out")
            switches[node].close()
