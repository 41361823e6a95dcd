"""The controller's Prometheus metrics."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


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
        self.chains = Gauge(
            "sfclab_chains", "Admitted chains, by state", ["state"], registry=registry
        )
        self.switches = Gauge(
            "sfclab_switches_connected", "Switches that are programmed", registry=registry
        )
