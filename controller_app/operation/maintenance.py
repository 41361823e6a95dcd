"""Changes to many chains that an operator asks for: draining a server, and re-optimising."""

import logging
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from controller_app.intent.planner import AdmissionError, avoiding
from controller_app.intent.reconciler import DeployError
from controller_app.operation.controller import Controller
from controller_app.steering.allocation import UnsuitableError
from controller_app.steering.deployment import Deployment
from placement.admission import Decision
from placement.model.evaluator import appraise, evaluate
from placement.model.scenario import Scenario
from placement.reoptimisation import Move, reoptimise
from placement.solvers.interface import SolverOptions
from placement.warm_up import warm_up
from topologies.reading.schema import NUMBER, Schema

_LOG = logging.getLogger(__name__)
MAX_TIME_LIMIT_S = 300


class Reoptimisation(Schema):
    max_moves: Annotated[int, Field(ge=0, le=1_000_000), NUMBER] = Field(
        description="The most chains whose servers or paths may change."
    )
    time_limit_s: Annotated[float, Field(gt=0, le=MAX_TIME_LIMIT_S), NUMBER] = 10
    seed: Annotated[int, Field(ge=0, lt=2**63), NUMBER] = 0
    iterations: Annotated[int, Field(ge=1, le=10**9), NUMBER] | None = None


def drain(controller: Controller, node: str, *, dry_run: bool) -> dict[str, Any]:
    """Move every function off a server or appliance, and keep new ones off it."""
    intent, repairs = controller.intent, controller.repairs
    with controller.request():
        olds = {n: d for n, d in intent.deployments.items() if node in d.placement.nodes}
        if dry_run:
            usable = repairs.usable()
            outcomes = repairs.rehearse(
                list(olds), replace(usable, drained=usable.drained | {node})
            )
        else:
            controller.set_drained(node, True)
            for name in olds:
                if node in intent.deployments[name].placement.nodes:
                    repairs.evacuate(name)
                controller.give_way()
            outcomes = {
                name: repairs.obstacles.get(name, "")
                if node in intent.deployments[name].placement.nodes
                else intent.deployments[name]
                for name in olds
            }
    return {"node": node, "dry_run": dry_run} | _report(olds, outcomes)


def undrain(controller: Controller, node: str) -> None:
    with controller.request():
        controller.set_drained(node, False)


def improve(controller: Controller, wanted: Reoptimisation, *, dry_run: bool) -> dict[str, Any]:
    """Re-optimise. A move that fails is rolled back, and the others stay."""
    intent, planner = controller.intent, controller.planner
    network, objective = controller.network, controller.scenario.objective
    options = SolverOptions(wanted.time_limit_s, wanted.seed, wanted.iterations)
    with controller.request():
        olds, faults = dict(intent.deployments), controller.repairs.usable()
        occupancy = planner.snapshot(faults)
        # A chain that is not simply working is left to the repairs.
        working = [
            each.chain
            for each in olds.values()
            if not faults.of(network, each)
            and faults.servers.keys().isdisjoint(each.placement.nodes)
        ]
        chains = [avoiding(network, chain, faults) for chain in working]

        def solve() -> list[Move]:
            warm_up("auto", Scenario(network, tuple(chains), objective), batch=True)
            return reoptimise(occupancy, objective, chains, wanted.max_moves, options)

        with planner.aside():
            moves: list[Move] = controller.offload(solve)
        outcomes: dict[str, Deployment | str] = {}
        try:
            for move in moves:
                # Once a move has failed, one that only makes room may be making it for nothing.
                must_save = any(isinstance(outcome, str) for outcome in outcomes.values())
                outcomes[move.name] = _try(controller, move, must_save, dry_run)
                if not dry_run:
                    controller.give_way()
        finally:
            intent.roll_back()
    news = olds | {name: new for name, new in outcomes.items() if isinstance(new, Deployment)}
    return {
        "dry_run": dry_run,
        "objective_before": controller.offload(partial(_objective, controller, olds)),
        "objective_after": controller.offload(partial(_objective, controller, news)),
    } | _report(olds, outcomes)


def _try(controller: Controller, move: Move, must_save: bool, dry_run: bool) -> Deployment | str:
    """Stage one move and commit it, unless the network has changed under the plan."""
    intent, planner, faults = controller.intent, controller.planner, controller.repairs.usable()
    old, objective = intent.deployments[move.name], controller.scenario.objective
    chain = avoiding(controller.network, old.chain, faults)
    occupancy = planner.snapshot(faults, move.name)
    appraisal = appraise(occupancy, objective, chain, move.placement)
    if appraisal.violations:
        return f"it no longer fits there: {appraisal.violations[0].message}"
    staying = appraise(occupancy, objective, old.chain, old.placement)
    if must_save and appraisal.added_objective >= staying.added_objective:
        return "its move gains nothing without an earlier one"
    try:
        decision = Decision(move.placement, appraisal.added_objective, None, False)
        new = planner.deployment(old.chain, decision)
        intent.stage(move.name, new)
        if not dry_run:
            intent.commit(on_trial={move.name})
            _LOG.info("chain %s is moved to a better place", move.name)
    except (AdmissionError, UnsuitableError, DeployError) as error:
        return str(error)
    return new


def _objective(controller: Controller, deployments: dict[str, Deployment]) -> float:
    chains = tuple(each.chain for each in deployments.values())
    placements = {name: each.placement for name, each in deployments.items()}
    return evaluate(replace(controller.scenario, chains=chains), placements).objective


def _report(olds: dict[str, Deployment], outcomes: dict[str, Deployment | str]) -> dict[str, Any]:
    return {
        "moves": [
            {
                "name": name,
                "functions": [function.name for function in new.chain.functions],
                "from": olds[name].placement.document(),
                "to": new.placement.document(),
            }
            for name, new in outcomes.items()
            if isinstance(new, Deployment)
        ],
        "stuck": [
            {"name": name, "reason": why} for name, why in outcomes.items() if isinstance(why, str)
        ],
    }
