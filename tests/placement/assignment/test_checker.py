import pytest

from sfclab import check_assignment, load_assignment_problem


@pytest.mark.parametrize("scale", [1e-4, 1, 1e9])
@pytest.mark.parametrize("key", ["capacity", "max_latency_ms"])
def test_a_limit_may_be_met_exactly_but_not_missed_by_a_millionth(key, scale):
    limits = {"capacity": [0.3 * scale], "max_latency_ms": [scale, 2 * scale]}
    data = limits | {"demand": [0.1 * scale, 0.2 * scale], "latency_ms": [[scale]] * 2}
    assert check_assignment(load_assignment_problem(data), [0, 0]).violations == ()
    data[key][0] *= 1 - 1e-6
    assert len(check_assignment(load_assignment_problem(data), [0, 0]).violations) == 1
