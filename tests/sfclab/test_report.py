import csv
import json
import math
import re
from dataclasses import replace
from ipaddress import IPv4Address

import pytest
from selenium.webdriver.common.by import By

from emulation.frames import Header
from emulation.probing.calibration import Effort, Observation, fit
from placement.model.evaluator import LATENCY_TERMS
from sfclab import load_scenario, place
from sfclab.measuring.branches import branches_of
from sfclab.measuring.results import ChainLoad, ChainMeasurement, Measurement, RunLoad, by_chain
from sfclab.report import write_report
from tests.samples import MARKUP, chain, on, ring, with_coordinates

ORDER = ("firewall", "monitor")
GOOD = ChainMeasurement(
    functions=ORDER,
    header=Header("udp", IPv4Address("10.0.0.1"), IPv4Address("10.0.0.3"), 1, 2),
    sent=3,
    latencies_ms=[6.0, 6.6, 9.0],
    visits=[ORDER] * 3,
    furthest=(),
    model_ms=5.5,
    calibrated_model_ms=6.0,
    counters={},
    model_terms_ms=dict.fromkeys(LATENCY_TERMS, 1.1),
)
LOST = replace(GOOD, latencies_ms=[], visits=[], furthest=("firewall",))


@pytest.fixture
def report(tmp_path):
    chains = [chain(MARKUP), chain("=1+1", source="D"), chain("slow", max_latency_ms=1)]
    scenario = load_scenario(with_coordinates(ring()) | {"chains": chains})
    calibration = fit([Observation(Effort(2, 6, 0, 0), 0.4, 9)])
    measurement = Measurement(
        place(scenario), 1, calibration, {MARKUP: GOOD, "=1+1": LOST}, {"link A -> B": 4}
    )
    write_report(measurement.document(), scenario.network, MARKUP, tmp_path / "out")
    return tmp_path / "out"


def test_one_stray_probe_shows_among_many_good_ones():
    stray = replace(GOOD, visits=[ORDER, ("monitor",), ORDER])
    assert (GOOD.visited, GOOD.faults()) == (ORDER, [])
    assert stray.visited == ("monitor",)
    assert stray.faults() == ["1 probes passed [monitor] instead of [firewall, monitor]"]
    assert LOST.faults() == ["3 of 3 probes were lost, after firewall"]


def test_declared_loss_is_no_fault_unless_it_leaves_nothing_to_measure():
    assert replace(GOOD, sent=5, lost_on_links=2).faults() == []
    assert replace(GOOD, sent=6, lost_on_links=2).faults()[0].startswith("1 of 6 probes were lost")
    assert replace(LOST, lost_on_links=3).faults() == ["its links' declared loss took all 3 probes"]


def test_json_and_csv(report):
    document = json.loads((report / "report.json").read_text())
    good, lost, _ = document["chains"]
    assert (good["measured"]["median_ms"], good["measured"]["mean_ms"]) == pytest.approx((6.6, 7.2))
    assert (good["model_error"], good["calibrated_error"]) == pytest.approx((0.2, 0.1))
    assert (lost["measured"]["median_ms"], document["passed"]) == (None, False)
    rows = list(csv.DictReader((report / "report.csv").read_text().splitlines()))
    assert [(row["name"], row["median_ms"]) for row in rows] == [
        (MARKUP, "6.6"),
        ("'=1+1", ""),
        ("slow", ""),
    ]
    assert "needs 1 ms" in rows[2]["reason"]


def test_a_loaded_report_judges_the_mean_and_copes_with_a_full_queue(tmp_path):
    full = ring() | {"objective": {"alpha": 1}}
    full["chains"] = [chain(), chain("full", [], destination="D", bandwidth_mbps=1000)]
    scenario = load_scenario(full)
    lost = {"in_queues": 2, "in_functions": 0, "elsewhere": 0}
    load = ChainLoad(50, 49, None, 0.3, lost, {"mm1": 8.0, "md1": 6.0})
    endless = {"model_ms": math.inf, "calibrated_model_ms": math.inf}
    chains = {
        "web": replace(GOOD, sent=5, load=load),
        "full": replace(GOOD, load=replace(load, models_ms={"mm1": None, "md1": None}), **endless),
    }
    run = RunLoad(10, 625, 3125, ("late timers: 9%",), {"link A -> D": (1, 0.98)})
    document = Measurement(place(scenario), 1, None, chains, {}, load=run).document()
    page = write_report(document, scenario.network, "title", tmp_path).read_text()

    web, full = document["chains"]
    assert [each["error"] for each in web["queue_models"].values()] == pytest.approx([-0.1, 0.2])
    assert web["faults"] == ["2 of 5 probes were lost, 2 in queues"]
    assert (web["measured"]["loss"], full["model_ms"], full["model_error"]) == (0.4, None, None)
    assert (document["valid"], document["passed"]) == (False, False)
    assert all(words in page for words in ("INVALID", "late timers: 9%", "98.0%", "infinite"))


def test_each_source_has_its_line_and_its_branch_and_the_slowest_stands_for_the_chain(tmp_path):
    request = chain(functions=[on("C", "firewall"), on("C")], source="*", max_latency_ms=7)
    scenario = load_scenario(with_coordinates(ring()) | {"chains": [request]})
    result = place(scenario)
    row = result.document()["chains"][0] | {"request": request}
    figures = (GOOD, replace(GOOD, latencies_ms=[8.8] * 3), LOST)
    chains = by_chain(dict(zip(branches_of(scenario.network, row), figures, strict=True)))
    document = Measurement(result, 1, None, chains, {}).document()
    page = write_report(document, scenario.network, "title", tmp_path).read_text()

    (row,) = document["chains"]
    assert (row["worst_source"], row["measured"]["median_ms"], row["within_bound"]) == (
        "h2",
        8.8,
        False,
    )
    assert [each["measured"]["median_ms"] for each in row["sources"]] == [6.6, 8.8, None]
    assert row["faults"] == ["from h4: 3 of 3 probes were lost, after firewall"]
    assert document["model_error"] == pytest.approx({"median": 0.4, "worst": 0.6})
    assert all(w in page for w in ("6 of 9", "web from h1", "from h2 is over its bound of 7 ms"))
    drawn = re.search(r'<path d="(M[^"]*)"/>', page)[1]
    assert (drawn.count("M"), drawn.count("L")) == (2, 4)  # A - B - C, and D - C
    (line,) = csv.DictReader((tmp_path / "report.csv").read_text().splitlines())
    assert line["route"] == "{A > B, B, D} > C [firewall, monitor]"


@pytest.mark.browser
def test_the_page_in_a_browser(report, browser):
    browser.get((report / "report.html").as_uri())

    def find(selector):
        return browser.find_elements(By.CSS_SELECTOR, selector)

    assert browser.get_log("browser") == []
    assert find("img, script, [src]") == []
    assert find("#measured tbody tr")[0].text.startswith(
        f"{MARKUP} 5.50 6.60 +20.0% 6.06 \N{EN DASH} 8.76 8.95 3 of 3 6.00 +10.0%"
    )
    faults = " ".join(element.text for element in find(".fault"))
    assert all(
        words in faults for words in ("3 of 3 probes were lost", "slow was refused", "dropped 4")
    )

    west, north, east, south = (node.rect for node in find("#map .node circle"))
    assert west["x"] < north["x"] < east["x"]
    assert north["y"] < west["y"] < south["y"]
    assert find("#map .chain-1 path")[0].rect["width"] == pytest.approx(
        east["x"] - west["x"], abs=12
    )
    find("input[value='2']")[0].click()
    assert [route.value_of_css_property("opacity") for route in find("#map .chain")] == ["0.1", "1"]
