"""Requests for many chains: a set that changes whole, and a rehearsal of adding them in turn.

Both are planned on a `Draft` and without the turn, so that repairs do not wait for the solver.
"""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from controller_app.intent.ledger import Draft
from controller_app.intent.metrics import Timing
from controller_app.intent.planner import AdmissionError, avoiding, name_taken
from controller_app.intent.reconciler import Status
from controller_app.intent.view import chain_row
from controller_app.operation.controller import Controller
from controller_app.steering.checks import check_all_deployable
from controller_app.steering.deployment import Deployment
from placement.batch import place_beside
from placement.model.chain import Chain, Placement, Submission
from placement.model.evaluator import score_chain, shape_violations
from placement.model.result import refused_row
from topologies.reading.errors import InputError
from topologies.reading.schema import require_unique

_LOG = logging.getLogger(__name__)
# A plan is made again if a repair overtakes it. After so many, repairs wait for the next.
_MOST_PLANS_ASIDE = 2

_Request = tuple[Chain, Placement | None]
_Document = dict[str, Any]


def apply_set(
    controller: Controller,
    submissions: Sequence[Submission],
    *,
    prune: bool = True,
    dry_run: bool = False,
    timing: Timing | None = None,
) -> _Document:
    """Make these the controller's chains: the only ones, if `prune`.

    Raises `InputError`, `AdmissionError`, `DeployError` or `StoreError`, and has then changed
    nothing.
    """
    requests = controller.offload(partial(_checked, controller, submissions))
    names = [chain.name for chain, _ in requests]
    intent, metrics = controller.intent, controller.metrics
    timing = Timing() if timing is None else timing
    with controller.request():
        olds = set(intent.deployments)
        unlisted = olds.difference(names) if prune else set()
        removed = [name for name in intent.deployments if name in unlisted]
        outcome = "refused"
        try:
            with timing.of("solve"):
                draft, news = _current_plan(controller, requests, removed)
            if not dry_run and (news or removed):
                outcome = "failed"
                intent.stage_all(dict.fromkeys(removed) | news)
                timing |= intent.commit(on_trial=news.keys())
                _LOG.info("%d chains are added or changed, and %d deleted", len(news), len(removed))
            outcome = "accepted"
        finally:
            metrics.admissions.labels("dry_run" if dry_run else outcome).inc()
        rows = [
            _planned_row(draft, name) if dry_run and name in news else controller.view.row(name)
            for name in names
        ]
    return {
        "dry_run": dry_run,
        "added": [name for name in news if name not in olds],
        "changed": [name for name in news if name in olds],
        "unchanged": [name for name in names if name not in news],
        "removed": removed,
        "chains": rows,
    }


def rehearse(
    controller: Controller, submissions: Sequence[Submission], *, replacing: bool
) -> list[_Document]:
    """The row that each chain would get, if they were submitted one after another."""
    requests = controller.offload(partial(_checked, controller, submissions))

    def row(chain: Chain, placement: Placement | None) -> _Document | None:
        """None for a chain that would be left alone."""
        old = plan.draft.deployments.get(chain.name)
        try:
            if old is not None and not replacing:
                raise name_taken(chain.name)
            if old is not None and old.meets(chain, placement):
                return None
            plan.enter(chain, placement)
        except AdmissionError as error:
            return refused_row(chain.name, error.refusal)
        return _planned_row(plan.draft, chain.name)

    def work() -> list[_Document | None]:
        plan.draft.start()
        return [row(*request) for request in requests]

    with controller.request():
        plan = _Plan(controller)
        with controller.planner.aside():
            rows = controller.offload(work)
        controller.metrics.admissions.labels("dry_run").inc()
        return [
            planned or controller.view.row(chain.name)
            for planned, (chain, _) in zip(rows, requests, strict=True)
        ]


class _Plan:
    """Made with the turn held. It then needs nothing of the controller that changes."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._version, self._faults = controller.intent.version, controller.faults()
        self.draft = Draft(controller.intent)
        self._planner = controller.planner.on(self.draft)

    def is_current(self) -> bool:
        controller = self._controller
        return (self._version, self._faults) == (controller.intent.version, controller.faults())

    def enter(self, chain: Chain, placement: Placement | None) -> None:
        planner, solver, options = self._planner, self._controller.solver, self._controller.options
        self.draft.enter(
            planner.admit(chain, lambda: self._faults, solver, options)
            if placement is None
            else planner.adopt(chain, placement, self._faults)
        )

    def of_set(
        self, requests: Sequence[_Request], removed: Sequence[str], found: Mapping[str, Placement]
    ) -> dict[str, Deployment]:
        """The deployments that differ. Placements that an earlier plan `found` spare a solve."""
        olds = dict(self.draft.deployments)
        changing = [
            (chain, placement)
            for chain, placement in requests
            if chain.name not in olds or not olds[chain.name].meets(chain, placement)
        ]
        if not changing:
            return {}
        self.draft.start({*removed, *(chain.name for chain, _ in changing)})

        ordered = sorted(changing, key=lambda each: _precedence(olds.get(each[0].name), *each))
        for chain, placement in ordered:
            if placement is not None:
                self._insist(chain, placement)
        free = [chain for chain, placement in ordered if placement is None]
        found = found or self._jointly(free)
        for chain in free:
            if chain.name in found:
                # A solver sees neither the matches nor which functions can share an instance.
                with suppress(AdmissionError):
                    self.enter(chain, found[chain.name])
        for chain in free:
            if chain.name not in self.draft.occupancy.footprints:
                self._insist(chain, None)
        return {chain.name: self.draft.deployments[chain.name] for chain, _ in changing}

    def _insist(self, chain: Chain, placement: Placement | None) -> None:
        try:
            self.enter(chain, placement)
        except AdmissionError as error:
            refusal = replace(error.refusal, reason=f"chain {chain.name}: {error}")
            raise AdmissionError(refusal, chain.name) from None

    def _jointly(self, chains: Sequence[Chain]) -> Mapping[str, Placement]:
        controller = self._controller
        narrowed = (avoiding(controller.network, chain, self._faults) for chain in chains)
        return place_beside(
            self._planner.snapshot(self._faults),
            controller.scenario.objective,
            tuple(c for c in narrowed if all(each.allowed_nodes != () for each in c.functions)),
            controller.solver,
            controller.options,
        )


def _current_plan(
    controller: Controller, requests: Sequence[_Request], removed: Sequence[str]
) -> tuple[Draft, dict[str, Deployment]]:
    news: dict[str, Deployment] = {}
    for attempt in count():
        plan = _Plan(controller)
        found = {name: new.placement for name, new in news.items()}
        with controller.planner.aside() if attempt < _MOST_PLANS_ASIDE else nullcontext():
            news = controller.offload(partial(plan.of_set, requests, removed, found))
        if plan.is_current():
            break
    return plan.draft, news


def _checked(controller: Controller, submissions: Sequence[Submission]) -> list[_Request]:
    network, requests = controller.network, [each.split() for each in submissions]
    require_unique([chain.name for chain, _ in requests], "chains")
    check_all_deployable(network, controller.catalogue, [chain for chain, _ in requests])
    for index, (chain, placement) in enumerate(requests):
        for malformed in shape_violations(network, chain, placement) if placement else ():
            raise InputError(f"chains[{index}].placement", malformed.message)
    return [(chain.fitted_to(network), placement) for chain, placement in requests]


def _precedence(old: Deployment | None, chain: Chain, placement: Placement | None) -> int:
    """A chain that only changes its path is checked against no other's match, so it goes first.

    New chains go last, when they can join the shared instances that the others have kept.
    """
    if old is None:
        return 2
    return 0 if placement and (old.chain, old.placement.nodes) == (chain, placement.nodes) else 1


def _planned_row(draft: Draft, name: str) -> _Document:
    return chain_row(draft.deployments[name], score_chain(draft.occupancy, name), Status("planned"))
