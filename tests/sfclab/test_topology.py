"""`sfclab topology`, and scenarios that name files, as docs/formats.md has them."""

import json
from decimal import Decimal
from xml.etree import ElementTree

import networkx as nx
import pytest

from placement.model.scenario import load_chains
from sfclab import InputError, InputWarning, load_scenario, load_topology
from tests.samples import block, blocks, sfclab, write
from tests.topologies import writers


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "files").mkdir()
    for name, text in zip(
        ("links.csv", "chains.csv"), blocks("docs/formats.md", "csv"), strict=True
    ):
        (tmp_path / "files" / name).write_text(text)
    return tmp_path / "files"


def test_a_scenario_finds_its_files_beside_itself(folder):
    network = {"topology": "links.csv", "defaults": {"server": {"cpu": 8}}}
    path = write(folder / "s.json", {"network": network, "chains": "chains.csv"})
    done = sfclab("place", path, "--json", cwd=folder.parent)
    (row,) = json.loads(done.stdout)["chains"]
    assert (row["functions"], row["latency_terms_ms"]["propagation"]) == (
        ["firewall", "ids", "nat"],
        12.2,
    )
    (chain,), _ = load_chains(folder / "chains.csv")
    assert (chain.symmetric, chain.max_latency_ms, str(chain.match.dst_port)) == (True, 40, "443")
    assert load_chains(path)[0] == [chain]
    assert "name it as network.topology" in sfclab("place", folder / "links.csv").stderr

    generated = sfclab("generate", "khoshkholghi", "--topology", "links.csv", cwd=folder).stdout
    (folder.parent / "generated.yaml").write_text(generated)
    assert list(load_scenario(folder.parent / "generated.yaml").network.node_index) == [
        "Oslo",
        "Paris",
        "Rome",
    ]


def test_a_bad_row_of_chains_is_named(folder):
    network = {"topology": folder / "links.csv"}
    for rows, words in (
        ("a,Oslo,Rom,1", 'line 2: destination: no node "Rom"; did you mean "Rome"'),
        ("a,Oslo,Rome,", "line 2: bandwidth_mbps: is required"),
        ("a,Oslo,Rome,1\na,Rome,Oslo,1", 'line 3: "a" is already the name at .*line 2'),
    ):
        (folder / "bad.csv").write_text(f"name,from,to,bw_mbps\n{rows}")
        with pytest.raises(InputError, match=words):
            load_scenario({"network": network, "chains": folder / "bad.csv"})


@pytest.mark.parametrize("suffix", ["txt", "xml"])
def test_demands_become_chains(tmp_path, suffix):
    path = tmp_path / f"net.{suffix}"
    path.write_text(writers.ALL[suffix]("ab", [(0, 1, 0, 100)]))
    chains = {
        "file": str(path),
        "scale": 2,
        "defaults": {"functions": ["nat"], "bandwidth_mbps": 1},
    }
    with pytest.warns(InputWarning):
        (chain,) = load_scenario({"network": {"topology": path}, "chains": chains}).chains
    assert (chain.name, chain.source, chain.destination, chain.segment_mbps) == (
        "d",
        "n0",
        "n1",
        (25, 25),
    )


def test_the_largest_of_the_catalogue_s_demands(tmp_path):
    (tmp_path / "s.yaml").write_text(block("docs/formats.md", "yaml"))
    done = sfclab("place", tmp_path / "s.yaml", "--solver", "exact", "--json")
    assert [row["accepted"] for row in json.loads(done.stdout)["chains"]] == [True] * 5
    assert "LOSAng_CHINng" in done.stdout
    assert "warning: sndlib/abilene: demands have no unit" in done.stderr


def test_show_draws_and_exports_and_names_stay_text(tmp_path):
    names = ["<img src=x onerror=alert(1)>", "$\\bad{$", "\x1b[2Jc"]
    (tmp_path / "n.json").write_text(writers.node_link(names, [(0, 1, 2, None), (1, 2, None, 5)]))
    done = sfclab(
        "topology", "show", "n.json", "--draw", "m.svg", "--export", "s.yaml", cwd=tmp_path
    )
    assert "3 nodes (0 with a server), 2 links" in done.stdout
    assert "\x1b" not in done.stdout
    assert not [x for x in ElementTree.parse(tmp_path / "m.svg").iter() if "img" in x.tag]
    shown = [
        json.loads(sfclab("topology", "show", f, "--json", cwd=tmp_path).stdout)
        for f in ("n.json", "s.yaml")
    ]
    assert shown[0] == shown[1]
    assert [link["delay_ms"] for link in shown[0]["links"]] == [2, None]

    refused = sfclab("place", "s.yaml", cwd=tmp_path)
    assert (refused.returncode, refused.stderr.count("set network.defaults.link.")) == (2, 2)
    lines = (
        (tmp_path / "s.yaml")
        .read_text()
        .replace("FIGURE", "4")
        .replace("  # defaults", "  defaults")
    )
    (tmp_path / "s.yaml").write_text(lines.replace("  #   ", "    "))
    assert load_scenario(tmp_path / "s.yaml").network.links[1].delay_ms == 4
    edited = (tmp_path / "s.yaml").read_text()
    assert sfclab("topology", "show", "n.json", "--export", "s.yaml", cwd=tmp_path).returncode == 2
    assert (tmp_path / "s.yaml").read_text() == edited


def test_the_catalogue_is_listed_and_a_large_network_without_coordinates_is_drawn(tmp_path):
    assert (
        "sndlib/geant"
        in json.loads(sfclab("topology", "list", "GEANT", "--json").stdout)["topologies"]
    )
    assert 'did you mean "sndlib/geant"' in sfclab("topology", "show", "sndlib/gaent").stderr
    assert "cannot be read" in sfclab("topology", "show", "absent.gml").stderr
    (tmp_path / "n.csv").write_text("".join(f"n{n},n{n // 2}\n" for n in range(1, 600)))
    assert "600 nodes" in sfclab("topology", "show", tmp_path / "n.csv").stdout


def test_a_tilde_is_the_home_folder_in_every_path(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "links").write_text("a,b,delay_ms,bandwidth_mbps\nA,B,1,100\n")
    (tmp_path / "chains.csv").write_text("Source,Destination,Rate,Functions\nA,B,1Mbps,nat\n")
    network = {"topology": "~/links", "defaults": {"server": {"cpu": 4}}}
    path = write(tmp_path / "s.json", {"network": network, "chains": "~/chains.csv"})
    assert [each.name for each in load_scenario(path).chains] == ["c1"]
    assert len(load_topology("~/s.json").network.links) == 1


def test_a_decimal_is_a_figure():
    graph = nx.Graph([("A", "B", {"bandwidth": Decimal("10.5"), "delay_ms": 1})])
    assert load_topology(graph).network.links[0].bandwidth_mbps == 10.5
