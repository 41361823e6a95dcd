"""`network.mininet` and its flags. tests/e2e/test_own_mininet.py compares them with a real `mn`."""

import json

import pytest

from sfclab import InputError, load_scenario, load_topology
from tests.samples import block, sfclab, write

HEAD = "from mininet.topo import Topo\nclass T(Topo):\n    def build(self, n=1):\n"


def custom(path, *lines):
    path.write_text(HEAD + "".join(f"        {x}\n" for x in lines) + "topos = {'t': T}\n")
    return path.name


def shown(folder, mininet, **network):
    scenario = write(folder / "s.json", {"network": {"mininet": mininet, **network}})
    return load_topology(scenario).document()


def hosts(document):
    return [
        (each["name"], each["node"], each["port"], each.get("ip")) for each in document["hosts"]
    ]


def cables(document):
    return {
        frozenset([(x["a"], x["a_port"]), (x["b"], x["b_port"])]): (
            x["delay_ms"],
            x["bandwidth_mbps"],
        )
        for x in document["links"]
    }


@pytest.mark.parametrize(
    ("topo", "sizes", "last_id", "last_host"),
    [
        ("minimal", (1, 0, 2), 1, ("h2", "s1", 2, "10.0.0.2")),
        ("reversed,3", (1, 0, 3), 1, ("h3", "s1", 1, "10.0.0.3")),
        ("linear,11", (11, 10, 11), 11, ("h11", "s11", 1, "10.0.0.11")),
        ("tree,depth=2,fanout=3", (4, 3, 9), 4, ("h9", "s4", 3, "10.0.0.9")),
        ("torus,3,3", (9, 18, 9), 0x303, ("h3x3", "s3x3", 1, "10.0.0.9")),
    ],
)
def test_the_built_in_topologies(tmp_path, topo, sizes, last_id, last_host):
    document = shown(tmp_path, {"topo": topo})
    assert tuple(len(document[key]) for key in ("nodes", "links", "hosts")) == sizes
    assert int(document["nodes"][-1]["datapath_id"], 16) == last_id
    assert hosts(document)[-1] == last_host
    assert document["missing"] == document["warnings"] == []


def test_the_documented_scenario_overrides_by_name_and_reads_back_without_mininet(tmp_path):
    (tmp_path / "s.yaml").write_text(block("docs/mininet.md", "yaml"))
    scenario = load_scenario(tmp_path / "s.yaml")
    network = scenario.network
    assert [node.server and node.server.cpu for node in network.nodes] == [None, 4, 4]
    assert {(x.delay_ms, x.bandwidth_mbps) for x in (*network.links, *network.hosts)} == {(2, 100)}
    last = network.hosts[-1]
    assert (last.name, last.port, str(last.ip), len(last.routes)) == ("h4", 2, "10.0.0.4", 1)
    assert "mininet" not in json.dumps(scenario.document())
    assert load_scenario(scenario.document()) == scenario


def test_a_link_that_is_overridden_from_its_other_end_keeps_its_ports(tmp_path):
    document = shown(tmp_path, {"topo": "tree,2,2"}, links=[{"a": "s2", "b": "s1", "delay_ms": 7}])
    assert cables(document)[frozenset([("s1", 1), ("s2", 3)])] == (7, 1000)


def test_what_a_network_cannot_have_is_named(tmp_path):
    name = custom(
        tmp_path / "t.py",
        "a, b = self.addSwitch('s0'), self.addSwitch('s2')",
        "self.addLink(a, b, bw=10, delay=1500); self.addLink(b, a, bw=20)",
        "self.addLink(self.addHost('h1'), b, port1=5); self.addLink('h1', a, port1=2)",
        "self.addLink(self.addHost('h2', ip=None), a); self.addLink('h1', 'h2')",
        "self.addLink(self.addHost('h3', ip=None), b, params1={'ip': '10.1.0.3/24'})",
    )
    document = shown(tmp_path, {"custom": name, "topo": "t"})
    assert cables(document) == {frozenset([("s0", 1), ("s2", 1)]): (1.5, 10)}
    assert hosts(document) == [("h1", "s0", 3, "10.0.0.1"), ("h3", "s2", 4, "10.1.0.3")]
    for words in ("datapath id 0", "parallel links", "a host's links", "two hosts", "no address"):
        assert any(words in warning for warning in document["warnings"])
    leasing = shown(
        tmp_path, {"custom": name, "topo": "t"}, hosts=[{"name": "h3", "dhcp_server": True}]
    )
    assert hosts(leasing)[1] == ("h2", "s0", 4, None)


def test_flags_take_several_files_from_the_current_folder_and_keep_json_clean(tmp_path):
    custom(tmp_path / "a.py", "print('noise')", "[self.addSwitch(f's{i + 1}') for i in range(n)]")
    (tmp_path / "b.py").write_text("topos = {}\nif __name__ == '__main__':\n    raise SystemExit")
    (tmp_path / "below").mkdir()
    write(tmp_path / "below/s.json", {"network": {"mininet": {"topo": "single,2"}}})
    flags = ("--custom", "a.py,b.py", "--custom", "b.py", "--topo", "t,n=3", "--json")
    done = sfclab("topology", "show", "below/s.json", *flags, cwd=tmp_path)
    assert (len(json.loads(done.stdout)["nodes"]), done.stderr) == (3, "noise\n")


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        (["x = 1", "self.addSwich('s1')"], r"t.py, line 5: AttributeError: .*\n +self.addSwich"),
        (["x = (1"], "t.py, line 4: SyntaxError"),
        (["import mininet.net", "mininet.net.Mininet()"], "line 5: it starts .*__main__"),
        (["import os", "os._exit(4)"], "topo: .* ended with status 4"),
        (["self.addSwitch('core')"], "no datapath id for the switch core"),
        (["self.addSwitch('a1'); self.addSwitch('c1')"], "gives a1 and c1 the same datapath id"),
        (["self.addLink(self.addHost('h', ip='x'), self.addSwitch('s1'))"], r"the host h: ip"),
    ],
)
def test_a_fault_in_the_file_is_shown_with_its_place(tmp_path, lines, said):
    with pytest.raises(InputError, match=said):
        shown(tmp_path, {"custom": custom(tmp_path / "t.py", *lines), "topo": "t"})


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("place", "give a file, or a Mininet topology with --topo"),
        ("place --topo tre", '--topo: no topology "tre"; did you mean "tree"?'),
        ("place --topo torus,2,2", '--topo: "torus,2,2": Please use 3x3'),
        ("place --custom none.py", "--custom: there is no file none.py"),
        ("place --topo single,4 --ipbase 10.0.0.0/30", "--ipbase: 10.0.0.0/30 has no address left"),
        ("place --topo single --ipbase ten", "--ipbase: should be a prefix"),
        ("place --topo single --link tc,dely=1ms", 'no "dely"; did you mean "delay"?'),
        ("place --topo single --link tc,bw=fast", '--link: bw should be a number, not "fast"'),
        ("place named.json --topo single", "--topo: goes without the network.topology"),
        ("place named.json --link tc", "--link: goes with --topo"),
        ("place named.json", "use --custom FILE --topo NAME"),
        ("place t.py", "use --custom FILE --topo NAME"),
        ("topology show t.py", "use --custom FILE --topo NAME"),
        ("place host.json", 'network.hosts[0].name: no host "h11"; did you mean "h1"?'),
    ],
)
def test_bad_input_is_refused_and_no_file_runs_unasked(tmp_path, refused, arguments, said):
    (tmp_path / "t.py").write_text("open('ran', 'w')")
    write(tmp_path / "named.json", {"network": {"topology": "t.py"}})
    write(tmp_path / "host.json", {"network": {"mininet": {}, "hosts": [{"name": "h11"}]}})
    refused(tmp_path, arguments.split(), said)
