"""Each probe's latency, by the time since a link on its chain was cut, as CSV. Needs root."""

import threading
import time

import sfclab

links = [("A", "B", 2), ("B", "C", 2), ("A", "D", 5), ("D", "C", 5)]
scenario = sfclab.load_scenario(
    {
        "network": {
            "defaults": {"server": {"cpu": 8}, "link": {"bandwidth_mbps": 100}},
            "nodes": [{"name": name} for name in "ABCD"],
            "links": [{"a": a, "b": b, "delay_ms": delay_ms} for a, b, delay_ms in links],
        },
        "chains": [
            {
                "name": "web",
                "source": "A",
                "destination": "C",
                "bandwidth_mbps": 10,
                "functions": ["firewall"],
            }
        ],
    }
)

with sfclab.open_testbed(scenario) as testbed:
    testbed.deploy(sfclab.place(scenario))
    cutter = threading.Timer(1, testbed.cut, ("B", "C"))
    cut_at = time.monotonic() + cutter.interval
    cutter.start()
    probes = testbed.probe("web", count=150, interval_s=0.02, timeout_s=0.1)
    cutter.join()

print("seconds,latency_ms")
for sent_at, latency_ms in zip(probes.sent_at_s, probes.latencies_ms, strict=True):
    print(f"{sent_at - cut_at:.3f},{'' if latency_ms is None else round(latency_ms, 2)}")
