"""`chain`, `trace` and `discover`, against a controller with fake switches."""

import json
import re
from collections import namedtuple
from contextlib import ExitStack

import pytest
from flask import abort, request

from controller_app.openflow.rules import ForeignRule
from sfclab.cli import app
from sfclab.cli.exits import reporting_errors
from tests.controller_app.fakes import FakeNetwork
from tests.controller_app.served import served
from tests.samples import chain, on, ring, write

Done = namedtuple("Done", "status printed said")
TWO_NODES = {
    "network": {
        "nodes": [{"name": "A", "server": {"cpu": 8}}, {"name": "B"}],
        "links": [{"a": "A", "b": "B", "delay_ms": 1, "bandwidth_mbps": 100}],
    }
}


@pytest.fixture
def commands(capsys):
    """Serves a network, and gives a function that runs a command against it."""

    def start(net, **options):
        address = held.enter_context(served(net, **options))

        def run(*arguments):
            with pytest.raises(SystemExit) as end, reporting_errors():
                app([*map(str, arguments), "--api", address], prog_name="sfclab")
            return Done(end.value.code, *capsys.readouterr())

        return run

    with ExitStack() as held:
        yield start


def web_and_dns(web_mbps, dns_mbps):
    return [
        chain("web", [], destination="B", bandwidth_mbps=web_mbps, match={"protocol": "tcp"}),
        chain("dns", [], destination="B", bandwidth_mbps=dns_mbps, match={"protocol": "udp"}),
    ]


def rates(net):
    return {row["name"]: row["request"]["bandwidth_mbps"] for row in net.controller.view.rows()}


@pytest.mark.parametrize("command", ["add", "update"])
@pytest.mark.parametrize(
    ("chains", "constraint"),
    [
        (web_and_dns(60, 60), "bandwidth"),
        ([chain(name, [], destination="B", bandwidth_mbps=1) for name in ("web", "dns")], "match"),
    ],
)
def test_a_dry_run_refuses_what_the_real_run_does(commands, tmp_path, command, chains, constraint):
    net = FakeNetwork(TWO_NODES)
    run, file = commands(net), write(tmp_path / "chains.json", chains)
    planned = run("chain", command, file, "--json", "--dry-run")
    assert rates(net) == {}
    real = run("chain", command, file, "--json")
    assert (planned.status, real.status, list(rates(net))) == (1, 1, ["web"])
    (plan, refusal), (row, real_refusal) = (
        json.loads(d.printed)["chains"] for d in (planned, real)
    )
    assert (plan["state"], plan["latency_ms"]) == ("planned", row["latency_ms"])
    assert (refusal, refusal["constraint"]) == (real_refusal, constraint)


def test_apply_trades_bandwidth_between_chains_or_changes_nothing(commands, tmp_path):
    net = FakeNetwork(TWO_NODES)
    run, file = commands(net), tmp_path / "chains.json"
    assert run("chain", "add", write(file, web_and_dns(20, 70))).status == 0
    assert (
        "Dry run: 0 added, 2 changed"
        in run("chain", "apply", write(file, web_and_dns(70, 20)), "--dry-run").printed
    )
    assert rates(net) == {"web": 20, "dns": 70}
    assert run("chain", "apply", file).status == 0
    assert rates(net) == {"web": 70, "dns": 20}

    refused = run("chain", "apply", write(file, web_and_dns(60, 60)))
    assert (refused.status, "Nothing was changed" in refused.printed) == (1, True)
    refusal = json.loads(run("chain", "apply", file, "--json").printed)
    assert (refusal["accepted"], refusal["constraint"]) == (False, "bandwidth")
    assert refusal["chain"] in rates(net)
    assert rates(net) == {"web": 70, "dns": 20}

    write(file, web_and_dns(90, 0)[0])
    assert run("chain", "apply", file).status == 1
    assert (
        "removed dns\nApplied: 0 added, 1 changed" in run("chain", "apply", file, "--prune").printed
    )
    assert rates(net) == {"web": 90}


def test_a_file_may_give_a_placement(commands, tmp_path):
    links = [("A", "B", 1), ("B", "C", 1), ("A", "C", 5)]
    network = {
        "nodes": [{"name": "A"}, {"name": "B", "server": {"cpu": 4}}, {"name": "C"}],
        "links": [{"a": a, "b": b, "delay_ms": ms, "bandwidth_mbps": 100} for a, b, ms in links],
    }
    own = {"nodes": ["B"], "segments": [["A", "C", "B"], ["B", "C"]]}
    file = write(
        tmp_path / "own.json", chain(functions=["monitor"], bandwidth_mbps=1, placement=own)
    )
    row = json.loads(
        commands(FakeNetwork({"network": network}))("chain", "add", file, "--json").printed
    )
    assert (row["state"], row["latency_terms_ms"]["propagation"]) == ("active", 7)


def test_a_chain_with_several_sources_is_shown_with_each_one_s_route(commands):
    net = FakeNetwork(ring())
    net.submit(chain("guard", [on("B")], source=["h1", "D"], destination="h3"))
    run = commands(net)
    listed, shown = (run("chain", *words).printed for words in (["list"], ["show", "guard"]))
    assert re.search(r"guard +active +10\.2\d +- +{A, D > [AC]} > B \[monitor] > C\n", listed)
    assert re.search(r"\nh1 +5\.2\d +A > B \[monitor] > C\nD +10\.2\d +D > [AC] > B", shown)


def varied():
    net = FakeNetwork(ring())
    rules = {"deny": [{"src": "10.9.0.0/16"}]}
    functions = [on("D", "firewall", config=rules), "ids", {"type": "ids", "name": "NO"}, "ids"]
    net.submit(
        chain("café: 1.10", functions, bandwidth_mbps=[1, 2, 3, 4, 5.5], apart=[["ids", "NO"]])
    )
    ports = {"protocol": "udp", "dst_port": "53-55", "dscp": 0}
    net.submit(chain("010", ["nat"], match=ports, priority=2, symmetric=True, max_latency_ms=50))
    net.set_link("A", "B", up=False)  # so that they are not where a solver would put them
    net.set_link("A", "B", up=True)
    return net


def described(net, *keys):
    return {row["name"]: [row[key] for key in keys] for row in net.controller.view.rows()}


@pytest.mark.parametrize("name", ["chains.yaml", "chains.json", None])
def test_apply_restores_an_export(commands, tmp_path, name):
    first, second = varied(), FakeNetwork(ring())
    run, file = commands(first), tmp_path / (name or "printed.yaml")
    printed = run("chain", "export", *[file] * bool(name)).printed
    if name is None:
        file.write_text(printed)
    assert "2 unchanged" in run("chain", "apply", file, "--prune").printed
    second.submit(chain("other"))
    assert commands(second)("chain", "apply", file, "--prune").status == 0
    keys = "request", "nodes", "segments", "state"
    assert described(second, *keys) == described(first, *keys)


def test_an_export_leaves_out_the_placements_that_could_not_be_restored(commands):
    net = varied()
    run = commands(net)

    def placed(*options):
        exported = json.loads(run("chain", "export", "--json", *options).printed)
        return {each["name"] for each in exported["chains"] if "placement" in each}

    assert placed("--no-placements") == set()
    net.set_link("A", "D", up=False)
    net.set_link("C", "D", up=False)
    assert placed() == {"010"}


def test_an_export_of_no_chains_restores_none(commands, tmp_path):
    net, file = varied(), tmp_path / "none.yaml"
    commands(FakeNetwork(ring()))("chain", "export", file)
    run = commands(net)
    assert (run("chain", "apply", file).status, len(rates(net))) == (0, 2)
    assert (run("chain", "apply", file, "--prune").status, rates(net)) == (0, {})


@pytest.mark.parametrize(
    ("listing", "command"), [(["list"], "apply"), (["list"], "add"), (["show", "010"], "update")]
)
def test_a_listing_can_be_read_back(commands, tmp_path, listing, command):
    first, second, file = varied(), FakeNetwork(ring()), tmp_path / "listed.json"
    file.write_text(commands(first)("chain", *listing, "--json").printed)
    assert commands(second)("chain", command, file).status == 0
    expected = described(first, "request")
    assert described(second, "request") == {
        name: expected[name] for name in listing[1:] or expected
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("chains:", "should hold a chain"),
        ("chain: []", "chain: unknown key"),
        (json.dumps([chain(), chain()]), "chains[1].name"),
        (json.dumps([chain(), chain("b", source="Z")]), 'chains[1].source: no node "Z"'),
        (json.dumps([chain(placment={})]), 'did you mean "placement"'),
        (json.dumps([chain(placement={"nodes": [], "segments": []})]), "chains[0].placement: web"),
        (json.dumps([{"name": "web", "accepted": False}]), "without its `request`"),
        (json.dumps([{"name": "b", "accepted": True, "request": chain()}]), "its request says"),
    ],
)
def test_a_bad_file_prunes_nothing(commands, tmp_path, text, words):
    net, file = varied(), tmp_path / "bad.yaml"
    file.write_text(text)
    before = net.snapshot()
    done = commands(net)("chain", "apply", file, "--prune")
    assert (done.status, words in done.said, net.snapshot()) == (2, True, before)


def test_an_export_that_fails_keeps_the_earlier_file(commands, tmp_path):
    file = write(tmp_path / "kept.json", [chain()])
    assert commands(varied(), before=lambda: abort(503))("chain", "export", file).status == 1
    run = commands(varied())
    assert "cannot be written" in run("chain", "export", tmp_path / "no" / "such.yaml").said
    assert "would not be read back" in run("chain", "export", tmp_path / "chains.csv").said
    assert (list(tmp_path.iterdir()), json.loads(file.read_text())) == ([file], [chain()])


@pytest.fixture
def lab():
    net = FakeNetwork(ring())
    net.submit(chain())
    net.wait(3)
    return net


def test_warnings_are_shown_and_fail_a_trace_and_a_discovery(commands, lab, tmp_path):
    lab.driver.fail_modes["B"] = "standalone"
    lab.wait(1)
    run, file = commands(lab), write(tmp_path / "web.json", chain())
    for arguments in (["list"], ["show", "web"], ["update", file], ["apply", file]):
        done = run("chain", *arguments)
        assert (done.status, "warning: chain web: switch B is in fail" in done.printed) == (0, True)
    for arguments, claim in (
        (["trace", "h1", "h3"], "Delivered"),
        (["discover"], "Nothing differs"),
    ):
        done = run(*arguments)
        assert (done.status, run(*arguments, "--json").status) == (1, 1)
        assert ("warning: switch B is in" in done.printed, claim in done.printed) == (True, False)


def test_a_trace_that_meets_a_foreign_rule_is_unknown(commands, lab):
    lab.foreign.append(ForeignRule("A", 0, 65000, (("in_port", lab.wiring.host_port["h1"]),)))
    done = commands(lab)("trace", "h1", "h3")
    assert (done.status, "Chain web should take it. Unknown: " in done.printed) == (1, True)
    assert "65000" in done.printed.partition("warning: ")[2]


def test_a_trace_that_cannot_start_does_not_say_that_no_chain_takes_it(commands):
    net = FakeNetwork(ring(), connect=False)
    net.submit(chain())
    done = commands(net)("trace", "h1", "h3")
    assert (done.status, done.printed.splitlines()[-1]) == (1, "Unknown: switch A is not connected")


def test_an_unprotected_link_is_listed_and_is_no_failure(commands):
    net = FakeNetwork({"network": TWO_NODES["network"] | {"protection": "link"}})
    net.wait(3)
    done = commands(net)("discover")
    assert (done.status, "from the file.\nunprotected: link A - B: " in done.printed) == (0, True)


def test_a_released_controller_is_still_understood(commands, lab, tmp_path):
    def amend(path, answer):
        for each in (answer, *answer.get("chains", ())):
            for key in ("warnings", "unprotected"):
                each.pop(key, None)

    def before():
        missing = {("POST", "/v1/rehearsal"): 404, ("PUT", "/v1/chains"): 405}
        if status := missing.get((request.method, request.path)):
            abort(status)

    run = commands(lab, amend=amend, before=before)
    file = write(tmp_path / "two.json", [chain("a", priority=1), chain("b", priority=2)])
    assert "Chain web takes it. Delivered" in run("trace", "h1", "h3").printed
    for arguments in (
        ["discover"],
        ["chain", "list"],
        ["chain", "show", "web"],
        ["chain", "export"],
    ):
        assert run(*arguments).status == 0
    planned = run("chain", "add", file, "--dry-run")
    assert (planned.status, planned.printed.count("planned"), "note: " in planned.said) == (
        0,
        2,
        True,
    )
    refused = run("chain", "apply", file)
    assert (refused.status, "upgrade it" in refused.said) == (3, True)
