"""A measurement on a lab network: a controller that is already running, and the user's own hosts.

Their clocks differ, so probes go there and back, and the model is that of the round trip.
"""

import contextlib
from dataclasses import replace

from placement.batch import summarise
from placement.model.chain import Chain
from placement.model.refusal import Refusal
from placement.model.scenario import Scenario
from sfclab.client import ApiError, Client, refusal_in
from sfclab.controlled_network import decision_in
from sfclab.measuring.branches import branches_of, with_leases
from sfclab.measuring.remote import HostShell
from sfclab.measuring.reporting import report_all
from sfclab.measuring.results import ChainMeasurement, Measurement, by_chain
from sfclab.measuring.round_trip import Trial
from sfclab.measuring.survey import with_counters
from sfclab.progress import Progress
from topologies.reading.errors import InputError
from topologies.reading.schema import validate


def measure_on_lab_network(
    scenario: Scenario, client: Client, shell: HostShell, *, duration_s: float, progress: Progress
) -> Measurement:
    """The scenario's chains, or else all the controller's. Any that it adds, it removes again."""
    network, shown = scenario.network, client.network()
    if [node["name"] for node in shown["nodes"]] != [node.name for node in network.switches]:
        raise InputError("network", f"is not that of the controller at {client.url}")
    running = {row["name"]: validate(Chain, row["request"]) for row in client.chains()}
    chains = scenario.chains or tuple(running.values())
    if not chains:
        raise InputError("chains", "neither the file nor the controller has any to measure")
    for index, chain in enumerate(chains):
        if running.get(chain.name, chain) != chain:
            cause = (
                f"the controller has another {chain.name}; rename it, or use `sfclab chain update`"
            )
            raise InputError(f"chains[{index}]", cause)
        ends = chain.ends(network)
        for host in (*ends.senders, *ends.destination.hosts):
            shell.command(host)

    refusals: dict[str, Refusal] = {}
    with contextlib.ExitStack() as added:
        for chain in (chain for chain in chains if chain.name not in running):
            try:
                client.add(chain.document())
                added.callback(client.remove, chain.name)
            except ApiError as error:
                if not error.is_refusal:
                    raise
                refusals[chain.name] = refusal_in(error)
        rows = {row["name"]: row for row in client.chains()}
        admitted = [chain for chain in chains if chain.name not in refusals]
        decisions = {chain.name: decision_in(rows[chain.name]) for chain in admitted}
        result = summarise(
            replace(scenario, chains=chains), "the controller's", decisions, refusals
        )
        leased = with_leases(network, shown)
        measured: dict[str, ChainMeasurement] = {}
        with progress.step(f"Measuring {len(admitted)} chains", len(admitted)) as advance:
            for chain in admitted:
                branches = branches_of(leased, rows[chain.name])
                figures = {b: Trial(client, shell, rows, b).run(duration_s) for b in branches}
                measured |= with_counters(client, by_chain(figures))
                advance()
    run = Measurement(result, duration_s, None, measured, {}, round_trip=True)
    report_all(client, run)
    return run
