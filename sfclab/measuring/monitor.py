"""Probes a running testbed's chains again and again, whoever adds or moves them."""

import math
import time
from typing import Any, NoReturn

from emulation.probing.calibration import Calibration
from emulation.probing.probes import Prober, Series
from placement.model.chain import Placement
from sfclab.controlled_network import ControlledNetwork
from sfclab.measuring.branches import branches_of, predict, with_leases
from sfclab.measuring.reporting import report
from sfclab.measuring.results import by_chain
from sfclab.measuring.survey import efforts_of, function_names, idle_figures, paced_pilot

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
    """Its sources share the time."""
    network = with_leases(controlled.testbed.network, controlled.client.network())
    branches, names = branches_of(network, row), function_names(rows)
    efforts = efforts_of(controlled, branches)
    series = {each: paced_pilot(prober, each, _PROBING_S / len(branches)) for each in branches}
    prober.interleave([each for each in series.values() if isinstance(each, Series)], lambda: None)
    figures = {}
    for branch, predicted in predict(network, branches).items():
        overhead_ms = calibration.overhead_ms(efforts[branch]) if calibration else None
        own, terms_ms = series[branch], predicted.idle_latency_terms_ms
        figures[branch] = idle_figures(controlled, branch, own, names, terms_ms, overhead_ms)
    for name, chain in by_chain(figures).items():
        report(controlled.client, name, Placement.from_document(row), chain)
