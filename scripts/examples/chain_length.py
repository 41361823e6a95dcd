"""Latency against the number of functions in a chain, as CSV. Needs root."""

import argparse

import sfclab

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("lengths", type=int, nargs="*", default=[1, 2, 4, 6, 8, 10])
lengths = parser.parse_args().lengths

server = {"cpu": 32, "virtualization_delay_ms": 1}
network = {
    "nodes": [{"name": "A"}, {"name": "B", "server": server}, {"name": "C"}],
    "links": [{"a": a, "b": b, "delay_ms": 2, "bandwidth_mbps": 100} for a, b in ("AB", "BC")],
}

with sfclab.open_testbed(sfclab.load_scenario({"network": network})) as testbed:
    print("functions,model_ms,measured_ms")
    for length in lengths:
        functions = [{"type": "monitor", "work_ms": 8}] * length
        ends = {"source": "A", "destination": "C"}
        row = testbed.add({"name": "c", **ends, "bandwidth_mbps": 1, "functions": functions})
        probes = testbed.probe("c", count=30)
        print(f"{length},{row['idle_latency_ms']:.2f},{probes.median_ms:.2f}")
        testbed.remove("c")
