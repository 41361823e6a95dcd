import pytest

from sfclab import (
    InputError,
    InputWarning,
    load_assignment_problem,
    load_scenario,
    load_scheduling_problem,
)
from tests.samples import chain, ring
from topologies.reading.documents import read_document
from topologies.reading.units import KINDS, read_quantity


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        *(
            ("mbps", text, 10_000)
            for text in ("10Gbps", "10 GBPS", "10G", "10 gbit/s", "1e10 bps", "1.25 GB/s")
        ),
        *(
            ("mbps", text, 400)
            for text in ("400 Mbit/s", "400Mb/s", "0,4 Gbps", "400 000 kbps", "50MBps")
        ),
        *(
            ("ms", text, 0.6)
            for text in ("600us", "600 \xb5s", "600\u03bcs", "0.0006 s", "6e5ns", "0,6\xa0ms")
        ),
        ("ms", "1.234,5", 1234.5),
        ("ms", "1,234,567.5", 1234567.5),
        ("gb", "512MB", 0.512),
        ("gb", "1 GiB", 1.073741824),
        ("km", "10 mi", 16.09344),
        ("kbit", "1500 B", 12),
        ("kbit", "12 kb", 12),
        ("bytes", "9 kB", 9000),
        ("s", "2 min", 120),
    ],
)
def test_a_quantity(key, text, value):
    assert read_quantity(text, KINDS[key]) == value


@pytest.mark.parametrize(
    "text", ["10 ms", "100MB", "fast", "1..2", "1,2,3", "1 2", "Gbps", "", "inf", "1,500"]
)
def test_what_is_no_rate_is_refused(text):
    with pytest.raises(ValueError, match=r"should be a number of Mbit/s|could be 1500"):
        read_quantity(text, KINDS["mbps"])


def test_every_kind_of_file_takes_units(tmp_path):
    document = ring(packet_bytes="1.5kB", switch_delay_ms="50us")
    function = {"type": "nat", "memory_gb": "512MB"}
    document["chains"] = [
        chain(functions=[function], bandwidth_mbps=["1Gbps", 5], max_latency_ms="0.1 s")
    ]
    scenario = load_scenario(document)
    (read,), network = scenario.chains, scenario.network
    assert (read.segment_mbps, read.max_latency_ms, read.functions[0].memory_gb) == (
        (1000, 5),
        100,
        0.512,
    )
    assert (network.packet_bytes, network.switch_delay_ms) == (1500, 0.05)
    with pytest.raises(
        InputError, match=r"chains\[0\].bandwidth_mbps\[1\]: should be a number of Mbit/s"
    ):
        load_scenario(document | {"chains": [chain(functions=["nat"], bandwidth_mbps=[1, "5 ms"])]})

    given = {"capacity": [1], "demand": [1], "max_latency_ms": ["1 s"], "latency_ms": [["600us"]]}
    (tmp_path / "m.csv").write_text(
        "Function;Demand;Max latency (s);A (us);B (US)\nf;1;1;600;2,5 ms\n"
    )
    for problem in (
        load_assignment_problem(given),
        load_assignment_problem(tmp_path / "m.csv", capacity=1),
    ):
        assert (problem.max_latency_ms[0], problem.latency_ms[0, 0]) == pytest.approx((1000, 0.6))
    assert problem.latency_ms[0, 1] == 2.5
    requests = [
        {"name": "r", "functions": [{"type": "t", "time_ms": "2 s", "demand_kbit": "1 Mbit"}]}
    ]
    (step,) = (
        load_scheduling_problem({"machines": [{"name": "m"}], "requests": requests})
        .requests[0]
        .functions
    )
    assert (step.time_ms, step.demand_kbit) == (2000, 1000)


def test_a_name_that_looks_like_a_number_stays_as_written(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "network:\n  nodes: [{name: 1.10}, {name: 1.1}, {name: 1e3}]\n"
        "  links: [{a: 1.10, b: 1e3, bandwidth_mbps: 1e3, delay_ms: 1.10}]\n"
    )
    network = load_scenario(tmp_path / "s.yaml").network
    assert list(network.node_index) == ["1.10", "1.1", "1e3"]
    assert (network.links[0].bandwidth_mbps, type(network.links[0].delay_ms)) == (1000, float)


@pytest.mark.parametrize(
    ("text", "code_page"),
    [
        ("Zürich \u2013 São Paulo, 5 \xb5s, Île à Gießen", "cp1252"),
        ("Łódź, Gdańsk", "cp1250"),
        ("Москва, Санкт-Петербург", "cp1251"),
        ("東京 おおさか", "cp932"),
        ("上海 广州", "gbk"),
    ],
)
def test_a_code_page_is_read_if_only_it_fits(tmp_path, text, code_page):
    (tmp_path / "f.yaml").write_bytes(f"a: {text}".encode(code_page))
    with pytest.warns(InputWarning, match=f"is read as {code_page}"):
        assert read_document(tmp_path / "f.yaml") == {"a": text}


def test_code_pages_that_both_fit_are_named_and_can_be_chosen(tmp_path, monkeypatch):
    (tmp_path / "f.yaml").write_bytes("a: 서울 부산".encode("cp949"))
    with pytest.raises(InputError, match=r'line 1: .*gbk .* or cp949 \("서울"\).*SFCLAB_ENCODING'):
        read_document(tmp_path / "f.yaml")
    monkeypatch.setenv("SFCLAB_ENCODING", "cp949")
    assert read_document(tmp_path / "f.yaml") == {"a": "서울 부산"}
