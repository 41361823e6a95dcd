"""Latency against the load on one 100 Mbit/s link, beside both queue models, as CSV. Needs root."""

import argparse

import sfclab

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("utilisations", type=float, nargs="*", default=[0.3, 0.5, 0.7, 0.85])
parser.add_argument("--duration", type=float, default=30)
args = parser.parse_args()

network = {
    "nodes": [{"name": "A"}, {"name": "B"}],
    "links": [{"a": "A", "b": "B", "delay_ms": 0, "bandwidth_mbps": 100}],
}

with sfclab.open_testbed(sfclab.load_scenario({"network": network})) as testbed:
    print("utilisation,mm1_ms,md1_ms,measured_ms,low_ms,high_ms,valid")
    for share in args.utilisations:
        ends = {"source": "A", "destination": "B"}
        testbed.add({"name": "c", **ends, "bandwidth_mbps": 100 * share, "functions": []})
        # A hundred times slower, a packet takes 8 ms to send, and the testbed's overhead is small.
        run = testbed.measure("declared", duration_s=args.duration, dilation=100)
        (row,) = run.document()["chains"]
        models = [row["queue_models"][name]["model_ms"] for name in ("mm1", "md1")]
        measured = [row["measured"][key] for key in ("mean_ms", "mean_low_ms", "mean_high_ms")]
        print(share, *(f"{ms:.4f}" for ms in models + measured), run.valid, sep=",")
        testbed.remove("c")
