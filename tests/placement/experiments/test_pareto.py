import pytest

from placement.experiments.pareto import knee
from placement.fronts import non_dominated
from sfclab import InputError, load_scenario, pareto
from tests.samples import chain


def choice_of_servers(*offers):
    """One function, and for each (price, ms) a server that gives just that."""
    nodes = [
        {"name": f"s{n}", "server": {"cpu": 9, "site_price": price, "virtualization_delay_ms": ms}}
        for n, (price, ms) in enumerate(offers)
    ]
    links = [{"a": "A", "b": n["name"], "delay_ms": 0, "bandwidth_mbps": 1e12} for n in nodes]
    return {
        "network": {"nodes": [{"name": "A"}, *nodes], "links": links},
        "chains": [chain(functions=[{"type": "f", "work_ms": 0}], destination="A")],
        "objective": {"cost_scale": 100, "latency_scale_ms": 100},
    }


def test_the_sweep_finds_the_front_and_its_knee():
    offers = (10, 100), (15, 60), (30, 25), (100, 10), (60, 60)
    document = pareto(load_scenario(choice_of_servers(*offers))).document()
    front = [(point["cost"], round(point["latency_ms"], 6)) for point in document["front"]]
    assert front == list(offers[:4])
    assert document["knee"]["cost"] == 30
    assert [point["alpha"] for point in document["points"]] == [n / 10 for n in range(11)]
    assert sum(point["on_front"] for point in document["points"]) == 4


def test_dominated_and_repeated_points_are_left_out():
    points = [(5, 5), (5, 4), (1, 9), (6, 4), (1 + 1e-13, 8), (5, 4), (9, 1)]
    assert non_dominated(points) == [4, 1, 6]


def test_a_front_without_a_bend():
    assert [knee(front) for front in ([], [(1, 1)], [(0, 2), (1, 1), (2, 0)])] == [None, 0, 1]


def test_a_full_queue_or_no_placement_is_not_on_the_front():
    document = choice_of_servers((10, 1), (50, 1))
    document["network"]["nodes"][1]["server"]["cpu"] = 1
    document["chains"][0]["functions"] = ["f"]
    swept = pareto(load_scenario(document), alphas=[1, 0.5]).document()
    assert [point["latency_ms"] is None for point in swept["points"]] == [False, True]
    assert [point["cost"] for point in swept["front"]] == [50]
    document["chains"][0]["max_latency_ms"] = 0.5
    assert pareto(load_scenario(document), alphas=[0.5]).document()["knee"] is None


@pytest.mark.parametrize(
    ("change", "alphas", "words"),
    [
        ({}, [0.5, 2], "alphas: should be"),
        ({}, [], "alphas: should be"),
        ({"chains": []}, [0], "chains: there are none"),
        ({"objective": {"asgari": {}}}, [0], "has no alpha to sweep"),
    ],
)
def test_what_cannot_be_swept(change, alphas, words):
    with pytest.raises(InputError, match=words):
        pareto(load_scenario(choice_of_servers((1, 1)) | change), alphas=alphas)
