import json
import math
import warnings

import networkx as nx
import pytest
from mininet.topo import Topo

from sfclab import InputError, InputWarning, load_scenario, load_topology
from tests.topologies import writers
from topologies import formats
from topologies.formats import source


@pytest.fixture
def read(tmp_path):
    def read(text, suffix="txt"):
        path = tmp_path / f"net.{suffix}"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_topology(path).document()

    return read


def names(shown):
    return [node["name"] for node in shown["nodes"]]


def links(shown):
    return {(x["a"], x["b"]): (x["delay_ms"], x["bandwidth_mbps"]) for x in shown["links"]}


def warned(shown, words):
    return sum(words in warning for warning in shown["warnings"]) == 1


@pytest.mark.parametrize("suffix", writers.NAMED)
def test_parallel_links_merge_loops_go_and_parts_stay(read, suffix):
    listed = [(0, 1, 2, 100), (1, 0, 3, 50), (0, 1, 1, 25), (1, 1, 1, 1), (2, 3, 0.5, 10)]
    shown = read(writers.NAMED[suffix](["NO", "on", "010", 'São "P" & <b>'], listed), suffix)
    assert links(shown) == {("NO", "on"): (3, 175), ("010", 'São "P" & <b>'): (0.5, 10)}
    assert (shown["components"], len(shown["warnings"])) == (2, 3)
    assert all(
        warned(shown, words) for words in ("(2: NO - on)", "itself are dropped (1: on)", "2 parts")
    )


def test_labels_become_unique_names(read):
    labels = [
        "Gary?",
        "Gary?",
        "None",
        "",
        "Gary?#0",
        " two\n lines ",
        "S&#227;o &amp; R&D",
        "x" * 999,
    ]
    nodes = "".join(f'node [ id {n} label "{label}" ]' for n, label in enumerate(labels))
    shown = read(f'# a comment\nCreator "x"\ngraph [ {nodes} node [ id 77 ] ]')
    assert names(shown) == [
        "Gary?#0#2",
        "Gary?#1",
        "node#2",
        "3",
        "Gary?#0",
        "two lines",
        "São & R&D",
        "x" * 140,
        "77",
    ]


def test_delay_is_stated_or_by_length_or_by_distance_or_estimated(read, tmp_path):
    places = ["Longitude 0 Latitude 0", "Longitude 0 Latitude 18", "lon 90 lat 0", "", ""]
    nodes = "".join(f"node [ id {n} {place} ]" for n, place in enumerate(places))
    edges = [
        '0 target 1 delay "600us" dist 9',
        "1 target 2 dist 400",
        "0 target 2 LinkSpeedRaw 1.55e8",
    ]
    edges += ["0 target 3", "1 target 3", "2 target 4"]
    shown = read(f"graph [ {nodes} {''.join(f'edge [ source {x} ]' for x in edges)} ]", "gml")
    quarter_ms = 6371 * math.pi / 2 / 200
    expected = {
        "01": 0.6,
        "12": 2,
        "02": quarter_ms,
        "03": quarter_ms / 10,
        "13": quarter_ms / 10,
        "24": 2,
    }
    assert {a + b: ms for (a, b), (ms, _) in links(shown).items()} == pytest.approx(expected)
    assert (links(shown)["0", "2"][1], warned(shown, "from their neighbours (2: 3, 4)")) == (
        155,
        True,
    )

    network = {"topology": tmp_path / "net.gml"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(
            InputError, match=r"nor have 4 others.*network.defaults.link.bandwidth_mbps"
        ):
            load_scenario({"network": network})
    network["defaults"] = {"link": {"bandwidth_mbps": "1G", "delay_ms": 7}}
    network["links"] = [{"a": "0", "b": "1", "length_km": 1000}]
    with pytest.warns(InputWarning):
        built = load_scenario({"network": network}).network
    assert [built.link(*ends).delay_ms for ends in ("03", "12", "01")] == [7, 2, 5]


@pytest.mark.parametrize(
    "text",
    [
        "NODES (\n A ( 28 24 )\n B ( 45 20 )\n)\nLINKS (\n L ( A B ) 0.00 0 0 0 ( 40 1 )\n)",
        "NODES (\n A ( 283.5 248 )\n B ( 45 20 )\n)\nLINKS (\n L ( A B ) 0 0 0 0 ( )\n)",
        "NODES (\n A\n B\n)\nLINKS (\n L ( A B ) 0 0 0 0 ( )\n)\n"
        "ADMISSIBLE_PATHS (\n D (\n P ( L )\n )\n)",
        writers.sndlib_xml("AB", [(0, 1, 0, 0)]).replace("geographical", "pixel"),
        "graph [ node [ id 0 pos 0.1 pos 0.2 ] node [ id 1 graphics [ x 3 y 4 ] ]"
        " edge [ source 0 target 1 ] ]",
        '{"nodes": [{"x": 1, "y": 2}, {"pos": [3, 4]}],'
        ' "links": [{"source": 0, "target": 1, "weight": 5}]}',
    ],
)
def test_pixels_give_no_delay_and_an_unknown_figure_is_null(read, text):
    shown = read(text)
    assert list(links(shown).values()) == [(None, None)]
    assert not any("lon" in node for node in shown["nodes"])
    assert "network.defaults.link.delay_ms" in shown["missing"]


def test_both_sndlib_formats_agree_and_demands_are_no_links(read):
    listed = [(0, 1, 0, 2480), (1, 2, 0, 0)]
    native, xml = (
        read(write("abc", listed)) for write in (writers.sndlib_native, writers.sndlib_xml)
    )
    assert native == xml
    assert links(native) == {
        ("n0", "n1"): (pytest.approx(0.786, abs=1e-3), 2480),
        ("n1", "n2"): (pytest.approx(0.786, abs=1e-3), None),
    }
    minutes = "".join(f" n{n} ( {n}.{10 + n} 50.{30 + n} )\n" for n in range(20))
    assert warned(read(f"NODES (\n{minutes})"), "degrees.minutes")


def test_graphml_defaults_direction_and_declared_encoding(read):
    text = """<?xml version="1.0" encoding="ISO-8859-2"?><graphml>
    <key id="f" for="edge" attr.name="LinkFwdCap"><default>1000</default></key>
    <key id="k" for="edge" attr.name="LinkBkwdCap"/><key id="d" for="edge" attr.name="LinkDelay"/>
    <graph edgedefault="directed"><node id="Łódź"/><node id="b"/><node id="c"/>
    <edge source="Łódź" target="b"><data key="d">12</data></edge>
    <edge source="b" target="Łódź"><data key="d">14</data></edge>
    <edge source="b" target="c"><data key="k">300</data></edge></graph></graphml>"""
    for encoding in ("iso-8859-2", "utf-8", "utf-16"):
        shown = read(text.encode(encoding))
        assert links(shown) == {("Łódź", "b"): (14, 1000), ("b", "c"): (None, 300)}
        assert warned(shown, '"LinkDelay" has no unit, and is read as ms (2 times)')


def test_a_server_in_the_file_is_filled_by_the_scenario(tmp_path):
    (tmp_path / "v.gml").write_text(
        'graph [ s [ name "cpu" ] node [ id 0 cpu 84 ram 68 ] node [ id 1 ] ]'
    )
    network = {"topology": "v.gml", "defaults": {"server": {"cpu": 2, "site_price": 5}}}
    network["nodes"] = [{"name": "0", "server": {"memory_gb": "512MB"}}]
    (tmp_path / "s.json").write_text(json.dumps({"network": network}))
    with pytest.warns(InputWarning):
        first, second = (node.server for node in load_scenario(tmp_path / "s.json").network.nodes)
    assert (first.cpu, first.memory_gb, first.site_price, second.cpu) == (84, 0.512, 5, 2)


def test_miniedit_s_hosts_attach_and_its_commands_do_not_run(read, tmp_path):
    command = {"startCommand": f"touch {tmp_path}/ran"}
    shown = read(
        json.dumps(
            {
                "switches": [
                    {"x": "1.0", "y": "2.0", "opts": {"hostname": s} | command}
                    for s in ("s1", "s2")
                ],
                "hosts": [
                    {"number": "1", "opts": {"ip": "10.1.0.5/24"}},
                    {"number": "2"},
                    {"number": "3"},
                ],
                "links": [
                    {"src": "s1", "dest": "s2", "opts": {"bw": 10, "delay": "5"}},
                    *({"src": h, "dest": s} for h, s in (("h1", "s1"), ("s2", "h2"), ("h2", "s1"))),
                ],
            }
        ),
        "mn",
    )
    assert (names(shown), links(shown)) == (["s1", "s2"], {("s1", "s2"): (5, 10)})
    hosts = [(host["name"], host["node"], host["ip"]) for host in shown["hosts"]]
    assert hosts == [("h1", "s1", "10.1.0.5"), ("h2", "s2", "10.0.0.1")]
    assert (warned(shown, "on no switch are dropped (1: h3)"), (tmp_path / "ran").exists()) == (
        True,
        False,
    )


def test_the_figures_of_miniedit_s_links_are_read_also_on_a_host_s(read):
    lossy = {"bw": 100, "delay": "5ms", "loss": 10, "jitter": "2ms", "max_queue_size": 20}
    listed = [
        ("s1", "s2", lossy),
        ("s2", "s3", {"delay": "1ms", "jitter": "3ms", "loss": 101}),
        ("h1", "s1", {"bw": 10, "delay": "8ms", "loss": 1}),
        ("s2", "h2", {"delay": "soon"}),
    ]
    document = {
        "switches": [{"number": number} for number in "123"],
        "hosts": [{"number": number} for number in "12"],
        "links": [{"src": a, "dest": b, "opts": options} for a, b, options in listed],
    }
    shown = read(json.dumps(document), "mn")
    figures = [[x.get(k) for k in ("loss", "jitter_ms", "buffer_packets")] for x in shown["links"]]
    assert figures == [[0.1, 2, 20], [None, None, None]]
    own = [(host.get("delay_ms"), host.get("bandwidth_mbps")) for host in shown["hosts"]]
    assert own == [(8, 10), (None, None)]
    for words in ("an unfit loss", "a jitter above", "own link are not read (1: h1)", '"soon"'):
        assert warned(shown, words)


def test_a_networkx_graph_and_a_mininet_topo():
    graph = nx.MultiGraph(nx.grid_2d_graph(1, 2))
    graph.add_edge((0, 0), (0, 1), delay="2ms", capacity_gbps=1, length=math.nan)
    assert links(load_topology(graph).document()) == {("(0, 0)", "(0, 1)"): (2, 1000)}
    topo = Topo()
    topo.addLink(topo.addSwitch("s1"), topo.addSwitch("s2"), bw=10, delay="1500us")
    topo.addLink(topo.addHost("h9", ip="10.3.0.1/8"), "s2", bw=5, delay="2ms")
    network = load_scenario({"network": {"topology": topo}}).network
    assert (network.links[0].delay_ms, network.links[0].bandwidth_mbps) == (1.5, 10)
    assert [(host.name, host.node, str(host.ip)) for host in network.hosts] == [
        ("h9", "s2", "10.3.0.1")
    ]
    assert (network.hosts[0].delay_ms, network.hosts[0].bandwidth_mbps) == (2, 5)


CLEAN = {("Köln", "B"): (2.5, 1500), ("B", "C"): (0.125, 400)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "source,target,delay_ms,bandwidth_mbps\nKöln,B,2.5,1500\nB,C,0.125,400\n",
        "SOURCE;TARGET;Delay (ms);Capacity [Mbit/s]\r\nKöln;B;2,5;1.500\r\nB;C;0,125;400\r\n",
        "sep=|\nFrom|To|Latency in µs|BW\nKöln|B|2 500|1.5Gbps\nB|C|125|400 Mbit/s\n",
        "Our links, 2026\r\r Node 1 \t Node 2\tLength (km)\tSpeed (Gbps)\tNotes\r"
        "\t\t\t\t\r Köln \tB\t500\t1,5\ta, b\rB\tC\t25\t0,4\r",
        "Links,,,,\n,,,,\n,src,dst,DelayMs,rate_mbps\n"
        ',Köln,B,2.50,"1,500"\n,B,C,125us,400\n# checked\n',
    ],
)
def test_a_link_list_reads_the_same_however_it_was_saved(read, text, encoding):
    assert links(read(text.encode(encoding), "csv")) == CLEAN


def test_names_in_a_link_list_are_composed_and_near_misses_pointed_out(read):
    shown = read("a,b,Delay\uff08ms\uff09\nK\xf6ln,X,\uff12\nKo\u0308ln,x.,1\n", "csv")
    assert links(shown) == {("Köln", "X"): (2, None), ("Köln", "x."): (1, None)}
    assert warned(shown, "almost alike are different nodes (1: X and x.)")


def test_link_lists_without_headings_or_with_both_directions(read):
    assert names(read("A,B\nB,C\n", "csv")) == list("ABC")
    assert names(read("a,b\nX,Y\n", "csv")) == list("XY")
    both = "a,b,bw_mbps,Delays\nX,Y,10,1\nY,X,10,1\nY,Z,5,2\nZ,Y,4,3\n"
    assert links(read(both, "csv")) == {("X", "Y"): (1, 10), ("Y", "Z"): (3, 4)}
    assert warned(read("a,b,dealy\nX,Y,1\n", "csv"), 'not read: "dealy"; did you mean "delay_ms"?')


LAUGHS = '<!DOCTYPE g [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>'
BAD = {
    "declares an XML entity": LAUGHS,
    "are not expanded": '<!DOCTYPE g [<!ENTITY a SYSTEM "absent.txt">]><graphml>&a;</graphml>',
    "nested deeper than 32": "<graphml>" + "<a>" * 100_000,
    "deeper than 32 levels": "graph [ " + "a [ " * 100_000,
    "line 2, column 3: not valid XML": "<graphml>\n</graph>",
    "not GraphML or SNDlib's": "<html/>",
    "ends before all its lists": "graph [ node [ id 0 ]",
    "line 2: not valid GML": 'graph [\nnode [ label "a ] ]',
    'two nodes have the id "0"': "graph [ node [ id 0 ] node [ id 0 ] ]",
    'ends at "9", which is no node': writers.graphml("a", [(0, 9, 1, 1)]),
    "link a - b: .* should be from 0": writers.gml("ab", [(0, 1, -1, 1)]),
    'such as 400 Mbit/s or 10Gbps, not "fast"': writers.node_link("ab", [(0, 1, 1, "fast")]),
    "ends before its LINKS": "NODES (\n A\n)\nLINKS (\n",
    "named `links` or `edges`": '{"nodes": []}',
    "is not GraphML, GML, SNDlib": "Some notes\n",
    "has no nodes": "graph [ ]",
    "no row of headings with source and target": "x,y,z\n1,2,3\n",
    'line 2, column "bw": "1,500" could be 1500': 'a,b,bw\nX,Y,"1,500"\n',
    '"1.500" could be 1500': "a;b;bw\nX;Y;1.500\n",
    "a decimal comma needs quotes": "a,b,delay\nX,Y,2,5\n",
    "two columns for delay_ms": "a,b,delay,latency\nX,Y,1,2\n",
    r'unit of "Delay \(km\)"': "a,b,Delay (km)\nX,Y,1\n",
    "line 3: has no target": "a,b,bw\nX,Y,1\nTotal,,1\n",
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_file_is_refused_with_its_cause(read, words):
    with pytest.raises(InputError, match=words):
        read(BAD[words])


def test_limits_on_size(read, monkeypatch):
    text = writers.gml("abc", [(0, 1, 1, 1)] * 3)
    for module, limit, words in (
        (source, "MAX_LINKS", "limit of 2 links"),
        (source, "MAX_NODES", "limit of 2 nodes"),
        (formats, "MAX_BYTES", "larger than the limit"),
    ):
        monkeypatch.setattr(module, limit, 2)
        with pytest.raises(InputError, match=words):
            read(text)
