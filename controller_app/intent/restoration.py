"""Reads the stored chains at a start, and fits them to the scenario as it now is."""

from dataclasses import replace

from controller_app.functions.driver import appliance_instance
from controller_app.intent.sources import with_every_source
from controller_app.intent.store import Store
from controller_app.steering.allocation import Allocator, ExhaustedError, UnsuitableError
from controller_app.steering.deployment import Deployment
from placement.model.chain import Placement
from placement.model.evaluator import evaluate
from placement.model.scenario import Scenario
from topologies.network import Network
from topologies.reading.errors import InputError


def restore(scenario: Scenario, store: Store, allocator: Allocator) -> list[Deployment]:
    """The allocator holds them on return. Raises `InputError`, and has then stored nothing."""
    network, stored = scenario.network, store.load()
    try:
        placements = {each.chain.name: _placement(network, each) for each in stored}
        chains = tuple(each.chain for each in stored)
        for broken in evaluate(
            Scenario(network, chains, scenario.objective), placements
        ).violations:
            raise _MisfitError(broken.message)
        held = {each.chain.name: _recabled(network, each, store.origin) for each in stored}
        for deployment in held.values():
            allocator.hold(deployment)
        changed = {
            name: _with_placement(allocator, old, placements[name])
            for name, old in held.items()
            if placements[name] != old.placement
        }
    except (_MisfitError, ExhaustedError, UnsuitableError) as error:
        cause = f"does not fit this network: {error}; serve it with its own scenario"
        raise InputError(store.origin, cause) from None
    if changed:
        store.save(changed)
    return list((held | changed).values())


class _MisfitError(Exception):
    pass


def _placement(network: Network, deployment: Deployment) -> Placement:
    chain = deployment.chain
    try:
        sources, destination = chain.ends(network)
    except InputError as error:
        raise _MisfitError(f"{chain.name}: {error}") from None
    for end in (*sources, destination):
        if not end.hosts:
            raise _MisfitError(f"{chain.name}: {end.node} has no host")
    return with_every_source(network, chain, deployment.placement)


def _recabled(network: Network, deployment: Deployment, origin: str) -> Deployment:
    """With each appliance as the lab file now has it."""
    chain, instances = deployment.chain, []
    for node, instance in zip(deployment.placement.nodes, deployment.instances, strict=False):
        appliance = network.appliance_named.get(node)
        instances.append(appliance_instance(appliance) if appliance else instance)
        pooled = instance.shared and not instance.appliance
        is_pooled_type = instance.type in network.shared_types
        if bool(appliance) != bool(instance.appliance) or pooled != is_pooled_type:
            raise _MisfitError(f"{chain.name}: its {instance.type} on {node} is of another kind")
    if len(instances) != len(chain.functions) or len(deployment.tags) != len(deployment.crossings):
        raise InputError(origin, f"is damaged: chain {chain.name} is incomplete")
    return deployment.model_copy(update={"instances": tuple(instances)})


def _with_placement(allocator: Allocator, old: Deployment, placement: Placement) -> Deployment:
    """Its decision's proof was for other sources, and goes."""
    decision = replace(old.decision, placement=placement, lower_bound=None, optimal=False)
    new = allocator.deployment(old.chain, decision, old)
    if conflict := allocator.claims.conflict(new):
        raise _MisfitError(f"{old.chain.name}: {conflict}")
    allocator.hold(new)
    allocator.quarantine([old])
    allocator.release(old)
    return new
