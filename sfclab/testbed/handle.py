"""The testbed for scripts: chains in and out, probes, link failures, and commands on hosts."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from statistics import fmean, median
from typing import Any

from emulation.capture import Capture
from emulation.machine import watch_stolen_time
from emulation.probing.headers import NoLeaseError
from emulation.probing.probes import Prober
from placement.batch import summarise
from placement.model.chain import Chain, Placement
from placement.model.refusal import Refusal
from placement.model.result import Result
from placement.model.scenario import Scenario
from sfclab.client import ApiError, refusal_in
from sfclab.controlled_network import (
    ControlledNetwork,
    ControllerSettings,
    Placed,
    decision_in,
    deploy,
)
from sfclab.measuring.branches import branches_of, with_leases
from sfclab.measuring.loaded import measure_loaded
from sfclab.measuring.plan import Plan, check_plan, plan_for
from sfclab.measuring.reporting import report_all
from sfclab.measuring.results import Measurement
from sfclab.measuring.survey import function_names, measure_idle, pilot
from sfclab.progress import Progress
from topologies.brief import brief
from topologies.reading.errors import InputError, quoted, require_known
from topologies.reading.schema import validate

_SETTLE_TIMEOUT_S = 30


class RefusedError(RuntimeError):
    """The controller did not admit a chain.

    Attributes:
        constraint: The one that binds, such as `cpu`, `bandwidth` or `latency`.
        shortfall: By how much, in that constraint's unit, or None if that is not known.
    """

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.reason)
        self.constraint, self.shortfall = refusal.constraint, refusal.shortfall


@dataclass(frozen=True)
class Probes:
    """What `Testbed.probe` found. Each attribute has an entry for each probe.

    Attributes:
        sent_at_s: When it left, on the clock of `time.monotonic`.
        latencies_ms: Its one-way latency, or None if it was lost.
        visited: The names of the functions that it passed, in order.
    """

    sent_at_s: tuple[float, ...]
    latencies_ms: tuple[float | None, ...]
    visited: tuple[tuple[str, ...], ...]

    __repr__ = brief("lost", "median_ms")

    @property
    def lost(self) -> int:
        """How many did not arrive."""
        return self.latencies_ms.count(None)

    @property
    def median_ms(self) -> float | None:
        """Of those that arrived, or None if none did."""
        return median(self._arrived()) if self._arrived() else None

    @property
    def mean_ms(self) -> float | None:
        """Of those that arrived, or None if none did."""
        return fmean(self._arrived()) if self._arrived() else None

    def _arrived(self) -> list[float]:
        return [each for each in self.latencies_ms if each is not None]


class Testbed:
    """A running network and its controller, as `open_testbed` gives it.

    One thread may probe while others change chains and links. No chain may go during `measure`.
    """

    __test__ = False  # not a test class, whatever pytest makes of its name

    def __init__(
        self,
        scenario: Scenario,
        settings: ControllerSettings,
        controlled: ControlledNetwork,
        prober: Prober,
        progress: Progress,
    ) -> None:
        self.scenario = scenario
        self._settings, self._controlled, self._progress = settings, controlled, progress
        self._prober = prober
        self._deployed: Result | None = None

    @property
    def mininet(self) -> Any:
        """The `mininet.net.Mininet`. Its switches are `s1`, `s2`, ... in node order."""
        return self._controlled.testbed.mininet

    @property
    def datapath(self) -> str:
        """The one in use: `xdp`, `userspace` or `kernel`."""
        return self._controlled.testbed.datapath.name

    @property
    def live_view(self) -> str:
        """The address of the controller's page, with its token."""
        return self._controlled.client.live_view

    def deploy(self, placed: Placed | None = None) -> Result:
        """Submit the scenario's chains. The controller places them, unless `placed` says where."""
        client, solver = self._controlled.client, self._settings.solver
        self._deployed = deploy(client, self.scenario, solver, self._progress, placed)
        return self._deployed

    def add(
        self, chain: str | Mapping[str, Any], placement: Placement | None = None
    ) -> dict[str, Any]:
        """A chain of the scenario by its name, or a new one as in a scenario file.

        Returns its row, once it is active. Raises `RefusedError` or `InputError`.
        """
        if isinstance(chain, str):
            listed = {each.name: each for each in self.scenario.chains}
            request = listed[require_known("chain", chain, listed)].document()
        else:
            request = validate(Chain, chain).document()
        with _translating_errors():
            return self._controlled.client.add(
                request | {"placement": placement and placement.document()}
            )

    def remove(self, name: str) -> None:
        """Take the chain of that name out, with its rules and its functions."""
        with _translating_errors():
            self._controlled.client.remove(name)

    def chains(self) -> dict[str, dict[str, Any]]:
        """By name: each chain's row as `GET /v1/chains` has it, with its route and its model."""
        return {row["name"]: row for row in self._controlled.client.chains()}

    def probe(
        self,
        name: str,
        count: int = 20,
        *,
        interval_s: float = 0.002,
        timeout_s: float | None = None,
        source: str | None = None,
    ) -> Probes:
        """Send probes through a chain, one at a time. Nothing is calibrated.

        Args:
            name: The chain's.
            count: How many.
            interval_s: The least seconds between two. They use at most half its bandwidth.
            timeout_s: Seconds after which one is lost. By default, 1 plus three latencies.
            source: Which of the chain's sources sends them. By default, the first.
        """
        if count < 1:
            raise InputError("count", f"should be 1 or more, not {count}")
        rows = self.chains()
        network = with_leases(self.scenario.network, self._controlled.client.network())
        row = rows[require_known("chain", name, rows)]
        branches = {each.source.name: each for each in branches_of(network, row)}
        branch = branches[require_known("source", source or next(iter(branches)), branches)]
        try:
            series = pilot(self._prober, branch, 0)
        except NoLeaseError as error:
            raise InputError(name, str(error)) from None
        gap_s, due = max(interval_s, branch.probe_interval_s), 0.0
        with self._controlled.testbed.measuring():
            for _ in range(count):
                time.sleep(max(due - time.monotonic(), 0))
                due = time.monotonic() + gap_s
                series.probes.append(self._prober.send(series.flow, timeout_s or series.timeout_s))
        names = function_names(
            [*rows.values(), *self._controlled.client.chains()]
        )  # it may have moved
        return Probes(
            tuple(probe.sent_at_s for probe in series.probes),
            tuple(probe.latency_ms for probe in series.probes),
            tuple(names(name, probe.passed) for probe in series.probes),
        )

    def measure(
        self, load: str = "idle", *, duration_s: float | None = None, dilation: float | None = None
    ) -> Measurement:
        """Measure the chains that are there now against the model, as `sfclab measure` does.

        Args:
            load: `idle` sends one probe at a time, and `declared` each chain's bandwidth.
            duration_s: Seconds of probing for each source, or of load; by default as the command.
            dilation: Runs the load so many times slower. By default, the least that works.
        """
        return self._measure(plan_for(load, duration_s, dilation))

    def _measure(self, plan: Plan) -> Measurement:
        result, controlled = self._result(), self._controlled
        check_plan(
            plan, self.scenario.network, result.scenario.chains, controlled.testbed.back_ends
        )
        if not result.placements:
            duration_s = plan.duration_on(self.datapath)
            return Measurement(result, duration_s, None, {}, {}, datapath=self.datapath)
        stolen = watch_stolen_time()
        if plan.load == "idle":
            measured = measure_idle(controlled, self._prober, result, plan, self._progress)
        else:
            seed = self._settings.options.seed
            measured = measure_loaded(controlled, self._prober, result, plan, seed, self._progress)
        measured = replace(measured, stolen_share=stolen(), datapath=self.datapath)
        report_all(controlled.client, measured)
        return measured

    def cut(self, a: str, b: str, *, wait: bool = True) -> None:
        """Pull a link's cable. With `wait`, return once every chain has left it or is down."""
        self._set_link(a, b, up=False, wait=wait)

    def restore(self, a: str, b: str, *, wait: bool = True) -> None:
        """Plug it in again. A chain that was down comes back; one that moved stays where it is."""
        self._set_link(a, b, up=True, wait=wait)

    def run(
        self, host: str, command: str | Sequence[str], *, timeout_s: float = 60, check: bool = False
    ) -> "subprocess.CompletedProcess[str]":
        """As `subprocess.run`, on a host, or on a node's first host. A string goes to the shell."""
        argv = ["sh", "-c", command] if isinstance(command, str) else list(command)
        node = self._controlled.testbed.hosts[self._host_named(host)]
        with node.namespace.entered():
            process = self._controlled.testbed.sandbox.popen(
                [*node.entering, *argv],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                errors="replace",
                start_new_session=True,
                shielded=False,
            )
        with process:
            try:
                output, errors = process.communicate(timeout=timeout_s)
            except BaseException:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                raise
        done = subprocess.CompletedProcess(command, process.returncode, output, errors)
        if check:
            done.check_returncode()
        return done

    def capture(
        self,
        path: str | PathLike[str],
        *,
        host: str | None = None,
        link: tuple[str, str] | None = None,
        function: tuple[str, str] | None = None,
        port: str = "inside",
    ) -> Capture:
        """Write one port's frames, both ways, to a pcap file, until the result is stopped.

        Give a `host` as for `run`; or a `link` by its two nodes, to see it from the first; or a
        `function` by its chain's name and its own, with the `port` "inside" or "outside".
        """
        testbed = self._controlled.testbed
        if sum(each is not None for each in (host, link, function)) != 1:
            raise InputError("", "give just one of host, link and function")
        for key, pair in (("link", link), ("function", function)):
            if pair is not None and (isinstance(pair, str) or len(pair) != 2):
                raise InputError(key, f"should be a pair of names, not {quoted(pair)}")
        if function is not None:
            point = testbed.at_function(self._controlled.find_instance(*function), port)
        elif link is not None:
            point = testbed.at_link(*link)
        else:
            point = testbed.at_host(self._host_named(str(host)))
        return testbed.capture(point, path)

    def _host_named(self, name: str) -> str:
        """Or a node's first."""
        network = self.scenario.network
        names = {node: own[0].name for node, own in network.hosts_at.items() if own}
        names |= {host.name: host.name for host in network.hosts}
        return names[require_known("host", name, names)]

    def _result(self) -> Result:
        """What `deploy` gave, with its proof and its refusals, if nothing has changed since."""
        rows, last = self.chains(), self._deployed
        decisions = {name: decision_in(row) for name, row in rows.items()}
        chains = tuple(validate(Chain, row["request"]) for row in rows.values())
        placements = {name: decision.placement for name, decision in decisions.items()}
        if (
            last
            and last.placements == placements
            and all(c in last.scenario.chains for c in chains)
        ):
            return last
        scenario = replace(self.scenario, chains=chains)
        return summarise(scenario, self._settings.solver, decisions, {})

    def _set_link(self, a: str, b: str, *, up: bool, wait: bool) -> None:
        self.scenario.network.require_trunk(a, b)
        self._controlled.testbed.set_link(a, b, up=up)
        deadline = time.monotonic() + _SETTLE_TIMEOUT_S
        while wait and not self._has_settled({a, b}, up=up):
            if time.monotonic() > deadline:
                raise TimeoutError(f"the controller has not dealt with the link {a} - {b}")
            time.sleep(0.01)

    def _has_settled(self, ends: set[str], *, up: bool) -> bool:
        shown = self._controlled.client.network()
        (link,) = (each for each in shown["links"] if {each["a"], each["b"]} == ends)
        return (link["state"] == "up") == up and not shown["repairing"]


@contextlib.contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except ApiError as error:
        if error.status in (404, 422):
            raise InputError("", str(error)) from None
        if error.is_refusal:
            raise RefusedError(refusal_in(error)) from None
        raise
