"""A set of chains changes whole on Open vSwitch, with traffic flowing."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from sfclab.client import ApiError, UnreachableError
from tests.e2e.test_failures import running
from tests.e2e.traffic import eventually, streaming, udp_delivered
from tests.samples import chain, ids, on, sfclab, write

pytestmark = pytest.mark.testbed

DENY = {"type": "firewall", "config": {"default": "drop"}}


def udp(name, port, *functions, **keys):
    return chain(name, functions, match={"protocol": "udp", "dst_port": port}, **keys)


# `kept` stays, `moved` takes another server, and port 11 is blocked by one chain and then another.
OLD = [udp("kept", 9, on("B")), udp("moved", 10, on("B")), udp("gone", 11, DENY)]
NEW = [OLD[0], udp("moved", 10, on("D"), "dpi"), udp("guard", 11, "ids", DENY)]
NEW += [udp(f"more{n}", 20 + n, "monitor", "firewall", bandwidth_mbps=1) for n in range(4)]


@pytest.fixture(scope="module")
def running_site(tmp_path_factory):
    with running("auto", tmp_path_factory.mktemp("site")) as site:
        yield site, held(site)


@pytest.fixture
def site(running_site):
    """It starts with the old set, and in the end no rule or port may be left over."""
    site, empty = running_site
    site.client.apply(OLD)
    yield site
    site.client.apply([], prune=True)
    assert held(site) == empty
    assert "Traceback" not in site.log.read_text(), site.log.read_text()


def held(site):
    """Each switch's rules and ports."""
    switches = site.testbed.switches.items()
    return site.flows("--no-stats"), {n: s.vsctl("list-ports", s.name).split() for n, s in switches}


def states(site):
    return {row["name"]: row["state"] for row in site.client.chains()}


@pytest.mark.quiet
@pytest.mark.parametrize("killed", [False, True])
def test_traffic_goes_on_and_none_is_let_through_while_a_set_changes(site, killed):
    kept, testbed = ids(site.client.show("kept")), site.testbed
    with (
        streaming(testbed, "h1", "h3", 9) as unchanged,
        streaming(testbed, "h1", "h3", 10) as moved,
        ThreadPoolExecutor() as pool,
    ):
        denied = pool.submit(udp_delivered, testbed, "h1", "h3", 11, [b"no"] * 1000, 0.005)
        applying = pool.submit(site.client.apply, NEW, prune=True)
        if killed:
            assert eventually(lambda: "pending" in states(site).values(), 90)
            site.restart()
            assert isinstance(applying.exception(), UnreachableError)
        else:
            assert applying.result()["removed"] == ["gone"]
    assert states(site) == {each["name"]: "active" for each in NEW}
    # A controller that restarts drops the traffic of a half-changed chain until that is ready.
    for sent, arrived in [unchanged] if killed else [unchanged, moved]:
        assert sorted(arrived) == sent
    passed = site.client.show("moved")["instances"][0]["counters"]["packets_in"]
    assert udp_delivered(testbed, "h1", "h3", 10, [b"yes"], due=1) == [b"yes"]
    assert site.client.show("moved")["instances"][0]["counters"]["packets_in"] > passed
    assert denied.result() == udp_delivered(testbed, "h1", "h3", 11, [b"no"] * 5) == []
    assert site.client.show("guard")["instances"][1]["counters"]["dropped"] >= 5
    assert ids(site.client.show("kept")) == kept


def test_a_switch_that_refuses_a_rule_leaves_the_old_set(site):
    def seen():
        return {row["name"]: (row["state"], ids(row)) for row in site.client.chains()}, held(site)

    switch, before = site.testbed.switches["D"], seen()
    limit = ["--id=@t", "create", "Flow_Table", "flow_limit=1", "overflow_policy=refuse"]
    switch.vsctl("--", *limit, "--", "set", "Bridge", switch.name, "flow_tables=0=@t")
    try:
        with pytest.raises(ApiError, match=r"switch D refused .*TABLE_FULL.*rolled back"):
            site.client.apply(NEW, prune=True)
    finally:
        switch.vsctl("clear", "Bridge", switch.name, "flow_tables")
    assert seen() == before
    site.restart()
    assert seen() == before
    assert udp_delivered(site.testbed, "h1", "h3", 10, [b"yes"], due=1) == [b"yes"]
    assert udp_delivered(site.testbed, "h1", "h3", 11, [b"no"]) == []


def test_an_export_restores_the_chains_by_command(site, tmp_path):
    def run(*arguments):
        done = sfclab("chain", *arguments, "--api", site.client.url)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def described():
        return {row["name"]: (row["request"], row["segments"]) for row in site.client.chains()}

    before = described()
    run("export", tmp_path / "saved.yaml")
    run("apply", write(tmp_path / "trial.json", NEW[:2]), "--prune")
    assert udp_delivered(site.testbed, "h1", "h3", 11, [b"open"], due=1) == [b"open"]
    assert "1 added, 1 changed, 1 unchanged" in run("apply", tmp_path / "saved.yaml", "--prune")
    assert described() == before
    assert udp_delivered(site.testbed, "h1", "h3", 11, [b"shut"]) == []
