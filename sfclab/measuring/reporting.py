"""Tells the controller what was measured, for the live view to show."""

from typing import Any

from controller_app.intent.readings import MOST_FAULTS
from placement.model.chain import Placement
from sfclab.client import ApiError, Client
from sfclab.measuring.results import ChainMeasurement, Measurement
from topologies.reading.errors import warn


def report_all(client: Client, run: Measurement) -> None:
    invalid = tuple(f"invalid: {each}" for each in run.load.invalid_reasons) if run.load else ()
    for name, chain in run.chains.items():
        placement = run.result.placements[name]
        report(client, name, placement, chain, round_trip=run.round_trip, faults=invalid)


def report(
    client: Client,
    name: str,
    placement: Placement,
    chain: ChainMeasurement,
    *,
    round_trip: bool = False,
    faults: tuple[str, ...] = (),
) -> None:
    reading = _figures(chain) | {
        "load": "declared" if chain.load else "idle",
        "round_trip": round_trip,
        "faults": [*faults, *chain.faults()][:MOST_FAULTS],
        "placement": placement.document(),
    }
    if chain.sources:
        reading["worst_source"] = chain.worst_source
        reading["sources"] = [{"source": n} | _figures(own) for n, own in chain.sources.items()]
    try:
        client.report(name, reading)
    except ApiError as error:  # the measurement stands, whatever the controller makes of it
        if error.status != 404:  # the chain has gone, or the controller has no live view
            warn(name, f"the controller did not take its measurement: {error}")


def _figures(chain: ChainMeasurement) -> dict[str, Any]:
    row = chain.document()
    return {
        **{k: row["measured"][k] for k in ("sent", "received", "median_ms", "mean_ms", "p99_ms")},
        **{k: row[k] for k in ("model_ms", "calibrated_model_ms")},
    }
