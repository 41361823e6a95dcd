"""Probes a running testbed's chains again and again, whoever adds or moves them."""

import math
import time
from typing import Any, NoReturn

from emulation.probing.calibration import Calibration
from emulation.probing.probes import Prober
from placement.model.chain import Chain, Placement
from sfclab.controlled_network import ControlledNetwork
from sfclab.measuring.reporting import report
from sfclab.measuring.results import probe_interval_s
from sfclab.measuring.survey import efforts_of, function_names, idle_figures, pilot
from topologies.reading.schema import validate

_PROBING_S, _AGAIN_AFTER_S, _REST_S = 0.4, 15, 0.3


def keep_measuring(controlled: ControlledNetwork, calibration: Calibration | None) -> NoReturn:
    """A chain that is new or has moved goes first. `calibration` is not fitted again."""
    started = time.monotonic()
    probed_at: dict[str, float] = {}

    def last_probed(row: dict[str, Any]) -> float:
        is_current = row["measurement"] and row["measurement"]["current"]
        return probed_at.get(row["name"], started) if is_current else -math.inf

    prober = Prober(controlled.testbed)
    while True:
        rows = controlled.client.chains()
        row = min((r for r in rows if r["state"] == "active"), key=last_probed, default=None)
        if row and time.monotonic() > last_probed(row) + _AGAIN_AFTER_S:
            _probe(controlled, prober, row, rows, calibration)
            probed_at[row["name"]] = time.monotonic()
        time.sleep(_REST_S)


def _probe(
    controlled: ControlledNetwork,
    prober: Prober,
    row: dict[str, Any],
    rows: list[dict[str, Any]],
    calibration: Calibration | None,
) -> None:
    network, name = controlled.testbed.network, row["name"]
    chain, placement = validate(Chain, row["request"]), Placement.from_document(row)
    effort = efforts_of(controlled, [chain], {name: placement})[name]
    series = pilot(prober, network, chain, row, _PROBING_S)
    series.interval_s = min(probe_interval_s(network, chain), _PROBING_S)
    prober.interleave([series], lambda: None)
    overhead_ms = calibration.overhead_ms(effort) if calibration else None
    figures = idle_figures(
        controlled, row, series, function_names(rows), row["idle_latency_ms"], overhead_ms
    )
    report(controlled.client, name, placement, figures)
