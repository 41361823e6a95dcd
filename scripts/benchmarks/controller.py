"""Times the controller on GEANT's 22 Open vSwitch daemons: admission, scale, restart and repair.

Needs root. Exits with 1 if a target is missed.
"""

import argparse
import contextlib
import json
import random
import re
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from statistics import median, quantiles
from typing import Any

import requests

from emulation.machine import BackEnds
from emulation.network import EmulatedNetwork
from sfclab import load_scenario
from sfclab.client import Client, UnreachableError

APPLIANCE_TYPES = ("hw-firewall", "hw-dpi", "hw-cache")
SITES = ("de1.de", "uk1.uk", "it1.it", "hu1.hu")
STEPS = ("solve", "store", "compile", "functions", "rules")
STREAM_PORT, PACKETS_PER_S = 9, 500
WINDOW = 50  # admissions round the hundredth, and before the last


def lab() -> dict[str, Any]:
    appliances = [
        {"name": f"{kind}@{node}", "type": kind, "node": node, "capacity_mbps": 10_000}
        | {"inside_port": 101 + 2 * index, "outside_port": 102 + 2 * index}
        for node in SITES
        for index, kind in enumerate(APPLIANCE_TYPES)
    ]
    defaults = {"server": {"cpu": 64}, "link": {"bandwidth_mbps": 10_000}}
    return {"network": {"topology": "sndlib/geant", "defaults": defaults, "appliances": appliances}}


class Site:
    def __init__(self, testbed: EmulatedNetwork, folder: Path, framework: str) -> None:
        self.testbed, self.rng = testbed, random.Random(1)
        self.api, self.openflow = free_port(), free_port()
        self.client = Client(f"http://127.0.0.1:{self.api}")
        (folder / "lab.json").write_text(json.dumps(lab()))
        self._argv = [sys.executable, "-m", "sfclab", "serve", str(folder / "lab.json")]
        self._argv += ["--state", str(folder / "state.db"), "--framework", framework]
        self._argv += ["--api", f":{self.api}", "--openflow", f":{self.openflow}"]
        self._process: subprocess.Popen[bytes] | None = None

    def restart(self) -> None:
        self.kill()
        quiet = subprocess.DEVNULL
        self._process = subprocess.Popen(self._argv, stdout=quiet, stderr=quiet)
        wait_until(self.is_whole)

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def is_whole(self) -> bool:
        try:
            shown = self.client.network()
        except UnreachableError:
            return False
        return all(each["state"] == "up" for each in shown["links"] + shown["appliances"])

    def request(self, name: str, functions: tuple[str, ...], port: int) -> dict[str, Any]:
        source, destination = self.rng.sample([n.name for n in self.testbed.network.switches], 2)
        ends = {"name": name, "source": source, "destination": destination}
        limits = {"bandwidth_mbps": 2, "max_latency_ms": 200, "functions": list(functions)}
        return ends | limits | {"match": {"protocol": "udp", "dst_port": port}}

    def admit(self, request: dict[str, Any]) -> dict[str, float]:
        """In ms: as the caller sees it, and the controller's own steps."""
        started = time.perf_counter()
        with requests.Session() as session:
            session.trust_env = False
            reply = session.post(f"{self.client.url}/v1/chains", json=request)
        taken_ms = (time.perf_counter() - started) * 1000
        assert reply.status_code == 201, reply.text
        steps = re.findall(r"(\w+);dur=([\d.]+)", reply.headers["Server-Timing"])
        return {step: float(ms) for step, ms in steps} | {"request": taken_ms}

    def rule_ages_s(self) -> list[float]:
        tables = (switch.dpctl("dump-flows") for switch in self.testbed.switches.values())
        return [float(age) for table in tables for age in re.findall(r"duration=([\d.]+)s", table)]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


@contextlib.contextmanager
def streaming(
    testbed: EmulatedNetwork, request: dict[str, Any]
) -> Iterator[dict[int, float | None]]:
    """Yields each datagram's arrival time by its number, or None if it never arrived."""
    source, destination = (
        testbed.network.hosts_at[request[e]][0] for e in ("source", "destination")
    )
    with testbed.hosts[source.name].namespace.entered():
        sender = socket.socket(type=socket.SOCK_DGRAM)
    with testbed.hosts[destination.name].namespace.entered():
        receiver = socket.socket(type=socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, 33, 2**24)  # SO_RCVBUFFORCE
    receiver.bind(("", STREAM_PORT))
    receiver.settimeout(1)
    arrivals: dict[int, float | None] = {}
    stop, target = threading.Event(), (str(destination.ip), STREAM_PORT)

    def send() -> None:
        started = time.monotonic()
        for number in range(300 * PACKETS_PER_S):
            if stop.wait(started + number / PACKETS_PER_S - time.monotonic()):
                return
            arrivals[number] = None
            sender.sendto(struct.pack("!I", number), target)

    def receive() -> None:
        while True:
            try:
                (number,) = struct.unpack("!I", receiver.recv(4))
                arrivals[number] = time.monotonic()
            except TimeoutError:
                if stop.is_set():
                    return

    with sender, receiver:
        sender.sendto(b"", target)  # for ARP
        receiver.recv(4)
        threads = [threading.Thread(target=each) for each in (send, receive)]
        for thread in threads:
            thread.start()
        try:
            yield arrivals
        finally:
            stop.set()
            for thread in threads:
                thread.join()


def outages_ms(site: Site, functions: tuple[str, ...], cuts: int) -> list[float]:
    """The longest silence at a new chain's destination, when a link on its route is cut."""
    silences = []
    while len(silences) < cuts:
        request = site.request("cut", functions, STREAM_PORT)
        hops = [
            hop
            for path in site.client.add(request)["segments"]
            for hop in pairwise(path)
            if set(hop) <= set(site.testbed.switches)
        ]
        link = site.rng.choice(hops)
        with streaming(site.testbed, request) as arrivals:
            time.sleep(0.3)
            site.testbed.set_link(*link, up=False)
            cut_by = len(arrivals) + 50
            wait_until(
                lambda cut_by=cut_by: any(at for n, at in list(arrivals.items()) if n > cut_by)
            )
        times = sorted(filter(None, arrivals.values()))
        silences.append(1000 * max(b - a for a, b in pairwise(times)))
        site.testbed.set_link(*link, up=True)
        site.client.remove("cut")
        wait_until(site.is_whole)
    return silences


def report_admissions(title: str, timings: list[dict[str, float]]) -> float:
    totals = [each["request"] for each in timings]
    split = ", ".join(f"{step} {median(each[step] for each in timings):.1f}" for step in STEPS)
    p95 = quantiles(totals, n=20)[-1]
    print(f"{title}: median {median(totals):.1f} ms, p95 {p95:.1f} ms ({split})")
    return median(totals)


def report_outages(title: str, silences: list[float]) -> float:
    worst = max(silences)
    print(f"{title}: median {median(silences):.0f} ms, worst {worst:.0f} ms, {len(silences)} cuts")
    return median(silences)


def run(site: Site, chains: int, cuts: int) -> list[bool]:
    started = ("firewall", "monitor", "nat")
    met = [report_outages("Outage, one chain", outages_ms(site, started, cuts)) <= 200]
    errors = [
        abs(link["delay_ms"] - site.testbed.network.link(link["a"], link["b"]).delay_ms)
        for link in site.client.discovery()["links"]
    ]
    print(
        f"Delays of {len(errors)} links: off by {median(errors):.2f} ms, {max(errors):.2f} at worst"
    )
    timings = []
    for _ in range(30):
        timings.append(site.admit(site.request("started", started, STREAM_PORT)))
        site.client.remove("started")
    report_admissions("Admission, starting three functions", timings)

    timings = [site.admit(site.request(f"c{n}", APPLIANCE_TYPES, 1000 + n)) for n in range(chains)]
    met.append(report_admissions("Admission, on three appliances", timings) <= 50)
    early = report_admissions("  round the 100th", timings[100 - WINDOW // 2 : 100 + WINDOW // 2])
    late = report_admissions(f"  the last {WINDOW}", timings[-WINDOW:])
    print(f"  last / 100th: {late / early:.2f}")
    met.append(late <= 2 * early)

    request = site.request("stream", APPLIANCE_TYPES, STREAM_PORT)
    site.client.add(request)
    before = len(site.rule_ages_s())
    with streaming(site.testbed, request) as arrivals:
        killed = time.monotonic()
        site.restart()
        wait_until(lambda: all(row["state"] == "active" for row in site.client.chains()))
        down_s = time.monotonic() - killed
    ages, lost = site.rule_ages_s(), sum(at is None for at in arrivals.values())
    rewritten = sum(age < down_s for age in ages) + abs(len(ages) - before)
    print(
        f"Restart with {chains} chains: all active after {down_s:.1f} s; {rewritten} of {before} "
        f"rules rewritten; {lost} of {len(arrivals)} packets lost",
        flush=True,
    )
    met.append(rewritten == lost == 0)
    site.client.remove("stream")
    report_outages(f"Outage, beside {chains} chains", outages_ms(site, APPLIANCE_TYPES, cuts // 2))
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=2000)
    parser.add_argument("--cuts", type=int, default=20)
    parser.add_argument("--framework", default="os-ken")
    options = parser.parse_args()
    # As on a lab network, each switch is a daemon of its own, and its ports are devices.
    separate = BackEnds(datapath="userspace")
    with (
        tempfile.TemporaryDirectory() as folder,
        EmulatedNetwork(load_scenario(lab()).network, separate) as testbed,
    ):
        site = Site(testbed, Path(folder), options.framework)
        try:
            testbed.start(("127.0.0.1", site.openflow))
            site.restart()
            met = run(site, options.chains, options.cuts)
        finally:
            site.kill()
    print("Every target is met." if all(met) else "A target is missed.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
