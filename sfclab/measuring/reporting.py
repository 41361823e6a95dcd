"""Tells the controller what was measured, for the live view to show."""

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
    row = chain.document()
    reading = {
        **{k: row["measured"][k] for k in ("sent", "received", "median_ms", "mean_ms", "p99_ms")},
        **{k: row[k] for k in ("model_ms", "calibrated_model_ms")},
        "load": "declared" if chain.load else "idle",
        "round_trip": round_trip,
        "faults": [*faults, *row["faults"]],
        "placement": placement.document(),
    }
    try:
        client.report(name, reading)
    except ApiError as error:  # the measurement stands, whatever the controller makes of it
        if error.status != 404:  # the chain has gone, or the controller has no live view
            warn(name, f"the controller did not take its measurement: {error}")
