from statistics import fmean

import networkx as nx
import pytest

from sfclab import InputError, load_scenario
from topologies.reading.documents import parse_document
from topologies.reading.yaml_dialect import dump_yaml


def network(topology):
    defaults = {"server": {"cpu": 4}, "link": {"bandwidth_mbps": 100, "delay_ms": 0.5}}
    return load_scenario({"network": {"topology": topology, "defaults": defaults}}).network


@pytest.mark.parametrize("k", [2, 4, 6])
def test_a_fat_tree(k):
    tree = network(f"fat-tree/{k}")
    assert (len(tree.nodes), len(tree.links)) == (5 * k * k // 4, k**3 // 2)
    racks = [node.name for node in tree.nodes if node.server]
    assert {tree.graph.degree[rack] for rack in racks} == {k // 2}
    assert len(racks) == k * k // 2
    assert len(list(nx.all_shortest_paths(tree.graph, racks[0], racks[-1]))) == k * k // 4


def test_a_full_mesh():
    mesh = network("mesh/15")
    assert (len(mesh.nodes), len(mesh.links)) == (15, 105)


def test_a_waxman_network_is_seeded_connected_and_prefers_short_links():
    graph = network("waxman/200/7")
    assert graph == network("waxman/200/7") != network("waxman/200")
    assert nx.is_connected(graph.graph)
    assert len(graph.links) == 2 * 200 - 3
    # Two random points of the square are 521 km apart on average.
    assert 200 < fmean(link.delay_ms for link in graph.links) * 200 < 370


@pytest.mark.parametrize(
    "name", ["fat-tree/3", "fat-tree", "mesh/0", "mesh/x", "mesh/²", "waxman/9/-1", "waxman/9/1/1"]
)
def test_a_bad_name_is_shown_its_form(name):
    with pytest.raises(InputError, match=f"network.topology: .* should be {name.split('/')[0]}/"):
        network(name)


def test_written_text_stays_text():
    names = ["NO", "on", "010", "1e3", "5", "null", "<<", "0.5"]
    assert parse_document(dump_yaml([*names, 1e-7]).encode(), "", as_json=False) == [*names, 1e-7]
