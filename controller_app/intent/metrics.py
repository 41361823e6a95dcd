"""The controller's Prometheus metrics."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_CAUSES = ("link", "appliance", "switch", "agent", "function", "table")


class Timing(dict[str, float]):
    """The seconds that each step of one request took."""

    @contextmanager
    def of(self, step: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self[step] = self.get(step, 0.0) + time.perf_counter() - started


class Metrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self.registry = registry
        self.admissions = Counter(
            "sfclab_admissions", "Chain requests, by outcome", ["outcome"], registry=registry
        )
        self.solve_seconds = Histogram(
            "sfclab_solve_seconds", "Time to place a chain", buckets=_SECONDS, registry=registry
        )
        self.install_seconds = Histogram(
            "sfclab_install_seconds",
            "Time to start a chain's functions and confirm its rules",
            buckets=_SECONDS,
            registry=registry,
        )
        self.repairs = Counter(
            "sfclab_repairs", "Chains and tables mended, by cause", ["cause"], registry=registry
        )
        for cause in _CAUSES:
            self.repairs.labels(cause)
        self.chains = Gauge(
            "sfclab_chains", "Admitted chains, by state", ["state"], registry=registry
        )
        self.switches = Gauge(
            "sfclab_switches_connected", "Switches that are programmed", registry=registry
        )
        self.links_down = Gauge(
            "sfclab_links_down", "Links and appliances that are down", registry=registry
        )
        self.links_unprotected = Gauge(
            "sfclab_links_unprotected",
            "Links that should be protected, and lack a detour with the capacity",
            registry=registry,
        )
        self.network_warnings = Gauge(
            "sfclab_network_warnings", "Warnings about switches and hosts", registry=registry
        )


class WarningCollector(Collector):
    def __init__(self, read: Callable[[], Mapping[str, Collection[str]]]) -> None:
        self._read = read

    def collect(self) -> Iterator[GaugeMetricFamily]:
        family = GaugeMetricFamily("sfclab_chain_warnings", "A chain's warnings", labels=["chain"])
        for name, warnings in self._read().items():
            family.add_metric([name], len(warnings))
        yield family


class TrafficCollector(Collector):
    """Asks the switches at each scrape. `read` gives each chain's `traffic`, as REST shows it."""

    def __init__(self, read: Callable[[], Mapping[str, Mapping[str, int]]]) -> None:
        self._read = read

    def collect(self) -> Iterator[CounterMetricFamily]:
        chains = self._read()
        for unit in ("packets", "bytes"):
            family = CounterMetricFamily(
                f"sfclab_chain_{unit}",
                f"The {unit} that a chain's classifiers have taken",
                labels=["chain", "direction"],
            )
            for name, traffic in chains.items():
                family.add_metric([name, "forward"], traffic[unit])
                family.add_metric([name, "reply"], traffic[f"reply_{unit}"])
            yield family
