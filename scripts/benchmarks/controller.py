"""Times the controller on GEANT's 22 Open vSwitch daemons: admission, scale and restart.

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
from collections.abc import Iterator
from pathlib import Path
from statistics import median, quantiles
from typing import Any

import requests
from commands import Targets
from lab.geant import APPLIANCE_TYPES, geant, random_chain
from lab.network import wait_until

from emulation.machine import BackEnds, watch_stolen_time
from emulation.network import EmulatedNetwork
from sfclab import load_scenario
from sfclab.client import Client, UnreachableError

STEPS = ("solve", "store", "compile", "functions", "rules")
STREAM_PORT, PACKETS_PER_S = 9, 500
WINDOW = 50  # admissions round the hundredth, and before the last


class Site:
    def __init__(self, testbed: EmulatedNetwork, folder: Path, framework: str) -> None:
        self.testbed, self.rng = testbed, random.Random(1)
        self.api, self.openflow = free_port(), free_port()
        self.client = Client(f"http://127.0.0.1:{self.api}")
        (folder / "lab.json").write_text(json.dumps(geant()))
        self._argv = [sys.executable, "-m", "sfclab", "serve", str(folder / "lab.json")]
        self._argv += ["--state", str(folder / "state.db"), "--framework", framework]
        self._argv += ["--api", f":{self.api}", "--openflow", f":{self.openflow}"]
        self._process: subprocess.Popen[bytes] | None = None

    def restart(self) -> None:
        self.kill()
        quiet = subprocess.DEVNULL
        self._process = subprocess.Popen(self._argv, stdout=quiet, stderr=quiet)
        wait_until(self.is_whole, "the switches to connect", 180)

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
        return random_chain(self.testbed.network, self.rng, name, port, functions)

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


def judge_admissions(
    targets: Targets, title: str, timings: list[dict[str, float]], limit_ms: float
) -> float:
    """Returns the median. The 95th percentile may be twice the median's limit."""
    totals = [each["request"] for each in timings]
    split = ", ".join(f"{step} {median(each[step] for each in timings):.1f}" for step in STEPS)
    targets.at_most(f"{title}, median ms ({split})", median(totals), limit_ms, ".1f")
    targets.at_most(f"{title}, p95 ms", quantiles(totals, n=20)[-1], 2 * limit_ms, ".1f")
    return median(totals)


def admissions(site: Site, chains: int, targets: Targets) -> None:
    timings = []
    for _ in range(30):
        request = site.request("started", ("firewall", "monitor", "nat"), STREAM_PORT)
        timings.append(site.admit(request))
        site.client.remove("started")
    judge_admissions(targets, "Starting three functions", timings, 250)

    timings = [site.admit(site.request(f"c{n}", APPLIANCE_TYPES, 1000 + n)) for n in range(chains)]
    judge_admissions(targets, "On three appliances", timings, 50)
    around = timings[100 - WINDOW // 2 : 100 + WINDOW // 2]
    early = judge_admissions(targets, f"The {WINDOW} around the 100th", around, 50)
    late = judge_admissions(targets, f"The last {WINDOW}", timings[-WINDOW:], 50)
    targets.at_most("The last over those around the 100th", late / early, 2, ".2f")


def delays(site: Site, targets: Targets) -> None:
    errors = [
        abs(link["delay_ms"] - site.testbed.network.link(link["a"], link["b"]).delay_ms)
        for link in site.client.discovery()["links"]
    ]
    targets.at_least("Links that LLDP measured", len(errors), len(site.testbed.network.trunks))
    targets.at_most("Median error of their delays, in ms", median(errors), 0.5, ".2f")
    targets.at_most("Worst error of their delays, in ms", max(errors), 2, ".2f")


def restart(site: Site, targets: Targets) -> None:
    request = site.request("stream", APPLIANCE_TYPES, STREAM_PORT)
    site.client.add(request)
    before = len(site.rule_ages_s())
    with streaming(site.testbed, request) as arrivals:
        killed = time.monotonic()
        site.restart()
        wait_until(
            lambda: all(row["state"] == "active" for row in site.client.chains()),
            "every chain to be active",
        )
        down_s = time.monotonic() - killed
    ages, lost = site.rule_ages_s(), sum(at is None for at in arrivals.values())
    rewritten = sum(age < down_s for age in ages) + abs(len(ages) - before)
    targets.at_most("Restart, seconds until all chains are active", down_s, 15, ".1f")
    targets.at_most(f"Restart, rules rewritten of {before}", rewritten, 0)
    targets.at_most(f"Restart, packets lost of {len(arrivals)}", lost, 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=2000)
    parser.add_argument("--framework", default="os-ken")
    options = parser.parse_args()
    if options.chains < 100 + WINDOW:
        parser.error(f"it takes at least {100 + WINDOW} chains")
    targets, stolen = Targets(), watch_stolen_time()
    # As on a lab network, each switch is a daemon of its own, and its ports are devices.
    separate = BackEnds(datapath="userspace")
    with (
        tempfile.TemporaryDirectory() as folder,
        EmulatedNetwork(load_scenario(geant()).network, separate) as testbed,
    ):
        site = Site(testbed, Path(folder), options.framework)
        try:
            testbed.start(("127.0.0.1", site.openflow))
            site.restart()
            admissions(site, options.chains, targets)
            delays(site, targets)
            restart(site, targets)
        finally:
            site.kill()
    print(f"CPU steal: {stolen():.1%}")
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
