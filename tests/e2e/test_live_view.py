"""The live view in Chromium, against real controllers."""

import json
import os
import re
import signal
import subprocess
from itertools import pairwise

import pytest
from selenium.common import StaleElementReferenceException, TimeoutException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

from sfclab.client import Client
from tests.controller_app.fakes import FakeNetwork
from tests.controller_app.served import served
from tests.samples import (
    MARKUP,
    appliance,
    chain,
    command,
    on,
    ring,
    serving,
    with_coordinates,
    write,
)

pytestmark = pytest.mark.browser


class Page:
    def __init__(self, browser, address):
        self.browser = browser
        browser.set_window_size(1400, 900)
        browser.get(address)

    def all(self, selector):
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def until(self, condition):
        ignored = [StaleElementReferenceException]
        try:
            return WebDriverWait(self.browser, 30, 0.05, ignored).until(lambda _: condition())
        except TimeoutException:
            pytest.fail(f"waited in vain, and the page says:\n{self.all('body')[0].text}")

    def one(self, selector):
        return self.until(lambda: self.all(selector))[0]

    def reads(self, selector, pattern):
        return self.until(lambda: re.search(pattern, self.one(selector).text, re.DOTALL))

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def has_focus(self, selector):
        return self.browser.execute_script(
            "return document.activeElement.matches(arguments[0])", selector
        )

    def tab_to(self, selector, *keys):
        """With the keyboard alone."""
        for _ in range(80):
            if self.has_focus(selector):
                return self.press(*keys) if keys else None
            self.press(Keys.TAB)
        raise AssertionError(f"Tab does not reach {selector}")

    def open_panel(self, name):
        turns = ["chains", "new", "links", "nodes"].index(name)
        self.tab_to("[role=tab]", Keys.HOME, *[Keys.ARROW_RIGHT] * turns)

    def place_of(self, node):
        body = self.one(f"#map .node[data-key={json.dumps(node)}] .body").rect
        return body["x"] + body["width"] / 2, body["y"] + body["height"] / 2

    def assert_clean(self):
        """No name became an element, nothing came from elsewhere, and no script failed."""
        assert self.all("img") == []
        fetched = "return performance.getEntriesByType('resource').map(each => each.name)"
        origin = self.browser.execute_script("return location.origin")
        assert all(name.startswith(f"{origin}/") for name in self.browser.execute_script(fetched))
        assert [e for e in self.browser.get_log("browser") if e["source"] != "network"] == []


def hostile_ring():
    """B has markup for a name."""
    document = ring() | {"chains": [chain(MARKUP, [on("C", "firewall", cpu=24), on("C")])]}
    document["chains"][0]["max_latency_ms"] = 20
    return json.loads(json.dumps(with_coordinates(document)).replace('"B"', json.dumps(MARKUP)))


@pytest.fixture
def live(tmp_path):
    path = write(tmp_path / "scenario.json", hostile_ring())
    argv = command("measure", path, "--live", "--duration", 0.3, "--out", tmp_path)
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield next(line.split()[-1] for line in process.stdout if line.startswith("Live view"))
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


@pytest.mark.testbed
def test_a_chain_is_shown_rerouted_added_and_deleted_from_the_keyboard(live, browser):
    page = Page(browser, live)
    page.reads("#summary", "4 switches · 4 links · 1 chain$")
    assert "token" not in browser.current_url
    browser.execute_script("window.neverReloaded = true")
    west, north, east, south = map(page.place_of, ("A", MARKUP, "C", "D"))
    assert west[0] < north[0] < east[0]
    assert north[1] < west[1] < south[1]
    assert (len(page.all("#map .link.light")), len(page.all("#map .fill.heavy"))) == (2, 1)

    page.tab_to("#chain-list input", Keys.SPACE)
    page.reads("#detail .stops", re.escape(f"A → {MARKUP} → C1, 2"))
    page.reads("#detail .latency", "against a bound of 20 ms.*Propagation 5\n")
    page.reads("#detail .functions", r"1firewall.*C 24 [1-9].*2monitor.*Classified: [1-9]")
    assert float(page.reads("#detail .measurement", r": ([\d.]+) ms at the median")[1]) > 5.4

    page.open_panel("links")
    page.tab_to("#links tr:first-child button", Keys.ENTER)
    page.reads("#events", f"Link A – {re.escape(MARKUP)} is down.*moved to A → D → C")  # noqa: RUF001
    page.reads("#links tbody tr", "downRestore")
    assert len(page.all("#map .link.down")) == 1
    assert page.one("#map .former").rect["y"] < page.one("#map .route").rect["y"]
    page.press(Keys.ENTER)  # the focus has outlived the updates
    page.reads("#links tbody tr", "upCut")
    page.open_panel("chains")
    page.reads("#detail .measurement", r"^(?!.*has moved).*Idle model 9\.\d+ ms.*Calibrated")

    page.open_panel("new")
    page.tab_to("[name=chain]", "dns #1", Keys.TAB, "D", Keys.TAB, "A")
    page.tab_to("[name=bound]", "1", Keys.ENTER)
    page.reads("#refusal", "Refused — latency: needs 1 ms")
    assert not page.one("#deploy").is_enabled()
    page.press("5", Keys.TAB, "udp", Keys.TAB, "53")
    page.tab_to("#add-function", Keys.ENTER, "ids")
    page.tab_to("#preview", Keys.ENTER)
    page.reads("#plan", "dns #1 planned.*protocol udp, dst_port 53.*1firewall.*2ids")
    page.reads("#summary", "1 chain$")
    page.tab_to("#deploy", Keys.ENTER)
    page.reads("#detail", r"dns #1 active.*ms at the median")
    assert page.has_focus("#chain-list :checked")

    page.tab_to("#delete", Keys.ENTER, Keys.ESCAPE)
    page.tab_to("#delete", Keys.ENTER)
    page.reads("#summary", "2 chains$")
    page.tab_to("#confirm .danger", Keys.ENTER)
    page.reads("#events", "dns #1 was deleted")
    assert [label.text.split("\n")[0] for label in page.all("#chain-list label")] == [MARKUP]
    assert browser.execute_script("return window.neverReloaded")
    page.assert_clean()


def test_the_token_an_outdated_preview_and_a_controller_that_goes_away(tmp_path, browser):
    document = hostile_ring()
    document["network"]["appliances"] = [appliance("box", "D")]
    path, token = write(tmp_path / "scenario.json", document), "a+b &c"
    with serving(path, env=os.environ | {"SFCLAB_TOKEN": token}) as (_, addresses):
        client = Client(f"http://{addresses['api']}", token)
        page = Page(browser, f"{client.url}/")
        page.until(lambda: page.has_focus("#login input"))
        page.press("wrong", Keys.ENTER)
        page.reads("#trouble", "not accepted")
        assert page.all("#map .node") == []
        browser.get(client.live_view)
        page.reads("#summary", "4 switches, 4 down.*1 chain, 1 pending")

        client.add(chain("other", ["dpi"], source="D"))
        page.one("#chain-list [value=other]").click()
        page.reads("#detail", "D → box1 → D → C.*Not measured yet")
        assert page.place_of("box") != page.place_of("D")
        page.open_panel("links")
        assert (len(page.all("#links tbody tr")), page.all("#links button")) == (4, [])

        page.open_panel("new")
        page.tab_to("[name=chain]", "next", Keys.TAB, "C")
        page.tab_to("#preview", Keys.ENTER)
        page.reads("#plan", "next planned")
        page.tab_to("[name=port]", "80")
        assert (page.one("#plan").text, page.one("#deploy").is_enabled()) == ("", False)
        page.press(Keys.ENTER)
        page.reads("#refusal", "match.protocol: should be tcp or udp")
    page.reads("#trouble", "does not answer")
    with serving(path, "--no-chains", "--api", addresses["api"]):
        page.reads("#events", "other was deleted")
        assert page.one("#trouble").text == ""
    page.assert_clean()


def test_warnings_and_unprotected_links_come_and_go(browser):
    net, warnings = FakeNetwork(with_coordinates(ring())), []
    for name, priority in (("web", 0), ("dns", 1)):
        net.submit(chain(name, priority=priority))

    def amend(path, answer):
        if path == "/v1/network" and warnings:
            answer["warnings"] = ["switch B would flood", MARKUP]
            answer["unprotected"] = [{"a": "B", "b": "C", "reason": "its detour is too narrow"}]
            answer["links"][0]["detour"] = list("ADCB")
        elif path == "/v1/chains":
            answer["chains"][0]["warnings"] = warnings

    with served(net, amend) as address:
        page = Page(browser, f"http://{address}/")
        page.reads("#summary", "4 links · 2 chains$")
        assert not page.one("#warnings").is_displayed()
        warnings.append(f"rule {MARKUP} may take its packets")
        page.reads("#summary", "4 links, 1 unprotected · 2 chains, 1 with warnings$")
        page.reads("#warnings", f"2 warnings about the network.*would flood.*{re.escape(MARKUP)}")
        page.reads("#events", "Warning: switch B would flood.*Warning for web: rule")
        page.tab_to("#chains [type=search]", "warning")
        page.reads("#chain-list", "^web\n.* ms\nactive, 1 warning$")
        page.tab_to("#chain-list input", Keys.SPACE)
        page.reads("#detail", f"web active, 1 warning.*Warning: {re.escape(warnings[0])}")
        assert len(page.all("#map .exposed")) == 1

        page.open_panel("links")
        page.reads("#links tbody tr", "detour A → D → C → B")
        page.tab_to("#links [type=search]", "unprotected")
        page.reads("#links tbody", "^B . C [^\n]*\nunprotected: its detour is too narrow$")
        warnings.clear()
        page.reads("#events", "Warning over for web")
        page.reads("#summary", "4 links · 2 chains$")
        assert (page.one("#warnings").is_displayed(), page.all("#map .exposed")) == (False, [])
        page.assert_clean()


def test_at_200_nodes_names_stay_apart_and_any_node_can_be_found(tmp_path, browser):
    defaults = {"server": {"cpu": 16}, "link": {"bandwidth_mbps": 1000}}
    path = write(
        tmp_path / "s.json", {"network": {"topology": "gabriel/200/0", "defaults": defaults}}
    )
    with serving(path) as (_, addresses):
        page = Page(browser, f"http://{addresses['api']}/")
        page.reads("#summary", "200 switches")

        def boxes():
            return browser.execute_script(
                "return [...document.querySelectorAll('#map .name')].map(name => name.getBBox())"
                ".map(({x, y, width, height}) => [x, y + 2, x + width, y + height - 2])"
            )

        shown = boxes()
        assert (len(page.all("#map .node")), 60 < len(shown) < 200) == (200, True)
        for index, (left, top, right, bottom) in enumerate(shown):
            assert not any(
                left < r and each_left < right and top < b and t < bottom
                for each_left, t, r, b in shown[:index]
            )
        page.tab_to("#map", *"+++++")
        page.until(lambda: len(boxes()) == 200)
        page.press("0")
        page.until(lambda: len(boxes()) == len(shown))

        name = page.all("#map .node")[150].get_attribute("data-key")
        page.open_panel("nodes")
        page.tab_to("#nodes [type=search]", name)
        page.reads("#nodes tbody", f"^{name} 0 of 16 cores down$")
        page.all("#map .node")[7].click()
        assert len(page.all("#nodes tbody tr")) == 200
        assert page.one("#nodes .marked th").text == page.one("#map .marked").get_attribute(
            "data-key"
        )
        page.assert_clean()


def test_the_form_guards_a_balancer_from_several_sources_and_every_branch_is_drawn(browser):
    hosts = [{"name": f"h{n}", "node": node} for n, node in enumerate("ABCCD", start=1)]
    net = FakeNetwork(with_coordinates(ring(hosts=hosts, unchained="drop")))
    with served(net) as address:
        page = Page(browser, f"http://{address}/")
        page.reads("#summary", "4 links · 0 chains$")
        page.open_panel("new")
        page.tab_to("[name=chain]", "guard", Keys.TAB, "*", Keys.TAB, "h3")
        page.tab_to("#preview", Keys.ENTER)
        page.reads("#plan", "From every other host to h3.*4 sources →")

        page.tab_to("[name=source]", "h1", Keys.TAB, "C")
        page.tab_to("#add-source", Keys.ENTER, "h5")
        page.tab_to("[name=symmetric]", Keys.SPACE)
        page.tab_to("#functions select", "load")
        page.tab_to("#preview", Keys.ENTER)
        page.reads("#refusal", "virtual_address: is required")
        page.tab_to("#functions .virtual", "10.0.1.1", Keys.TAB, "h3, h4", Keys.ENTER)
        page.reads("#plan", r"From h1, h5 to C.*load-balancer \(10.0.1.1\)")
        page.tab_to("#deploy", Keys.ENTER)
        page.reads("#detail", "guard active.*ms from the worst source")

        client = Client(f"http://{address}")
        row = client.show("guard")
        hops = {hop for path in (*row["segments"], *row["branches"]) for hop in pairwise(path)}
        drawn = page.one("#map .route").get_attribute("d")
        assert ("D", "C") in hops or ("D", "A") in hops
        assert drawn.count("M") == 2 * len(hops)  # a line and an arrow for each
        assert len(page.all("#map .source")) == 2

        def figures(ms):
            return {"sent": 5, "received": 5, "median_ms": ms, "model_ms": 5}

        sources = [{"source": "h1"} | figures(6), {"source": "h5"} | figures(5.5)]
        client.report("guard", figures(6) | {"sources": sources, "worst_source": "h1"})
        page.reads("#detail .measurement", "6 ms at the median from the worst source, h1")
        page.reads("#detail .sources", r"h1\nA → .* 6 \+20.0%\nagainst 5\nh5\nD.* 5.5 \+10.0%")
        page.tab_to("#delete", Keys.ENTER)
        page.reads("#question", "is then dropped")
        page.assert_clean()
