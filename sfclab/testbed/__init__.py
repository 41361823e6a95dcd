"""Starts a testbed, for one measurement or for a script, which is given a `handle` on it."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from emulation.machine import BackEnds
from emulation.probing.probes import Prober
from placement.budget import DEFAULT_TIME_LIMIT_S
from placement.model.scenario import Scenario
from placement.solvers.interface import SolverOptions
from sfclab.controlled_network import (
    ControlledNetwork,
    ControllerSettings,
    Placed,
    check_placed,
    open_controlled_network,
)
from sfclab.measuring.plan import Plan, check_plan, plan_for
from sfclab.measuring.results import Measurement
from sfclab.progress import Progress
from sfclab.testbed.handle import Testbed


def open_testbed(
    scenario: Scenario,
    solver: str = "auto",
    *,
    seed: int = 0,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    config: str | PathLike[str] | None = None,
    links: str = "userspace",
    datapath: str = "auto",
) -> contextlib.AbstractContextManager[Testbed]:
    """Start the scenario's network and a controller, with no chain in it yet. Needs root.

    Args:
        scenario: From `load_scenario`.
        solver: A name from `sfclab solvers`.
        seed: Decides the solver's choices, the traffic, and the links' loss and jitter.
        time_limit_s: Seconds, for placing each chain.
        iterations: Ends a heuristic after so many rounds, which with `seed` makes it repeatable.
        options: The solver's own, by name.
        config: A file of your own function types.
        links: What delays the links: `userspace` or `netem`.
        datapath: How the switches forward: `auto`, `xdp`, `userspace` or `kernel`.

    Use it in a `with` statement: it gives a `Testbed`, and everything ends with the block.
    Raises `MachineError` if the machine lacks something.
    """
    solving = SolverOptions(time_limit_s, seed, iterations, options or {})
    settings = ControllerSettings(solver, solving, config)
    return running_testbed(scenario, settings, BackEnds(links, datapath), Progress())


def measure(
    scenario: Scenario,
    solver: str = "auto",
    *,
    placed: Placed | None = None,
    load: str = "idle",
    duration_s: float | None = None,
    dilation: float | None = None,
    seed: int = 0,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    config: str | PathLike[str] | None = None,
    links: str = "userspace",
    datapath: str = "auto",
) -> Measurement:
    """Start a testbed, deploy the scenario's chains, measure them and stop. Needs root.

    Args:
        scenario: From `load_scenario`.
        placed: A `Result`, or a `Placement` by chain name, to deploy in place of solving.
        load: `idle` sends one probe at a time, and `declared` each chain's bandwidth.
        duration_s: Seconds of probing for each source, or of load; by default as the command.
        dilation: Runs the load so many times slower. By default, the least that works.
        solver: A name from `sfclab solvers`.
        seed: Decides the solver's choices, the traffic, and the links' loss and jitter.
        time_limit_s: Seconds, for placing each chain.
        iterations: Ends a heuristic after so many rounds, which with `seed` makes it repeatable.
        options: The solver's own, by name.
        config: A file of your own function types.
        links: What delays the links: `userspace` or `netem`.
        datapath: How the switches forward: `auto`, `xdp`, `userspace` or `kernel`.
    """
    solving = SolverOptions(time_limit_s, seed, iterations, options or {})
    settings = ControllerSettings(solver, solving, config)
    plan = replace(plan_for(load, duration_s, dilation), is_last=True)
    back_ends = BackEnds(links, datapath)
    with measured_network(scenario, placed, plan, settings, back_ends, Progress()) as (measured, _):
        return measured


@contextlib.contextmanager
def running_testbed(
    scenario: Scenario, settings: ControllerSettings, back_ends: BackEnds, progress: Progress
) -> Iterator[Testbed]:
    # Echoes and LLDP would take turns with the probes, and nothing here fails unannounced.
    with open_controlled_network(
        scenario, replace(settings, watch_s=0), progress, back_ends
    ) as controlled:
        yield Testbed(scenario, settings, controlled, Prober(controlled.testbed), progress)


@contextlib.contextmanager
def measured_network(
    scenario: Scenario,
    placed: Placed | None,
    plan: Plan,
    settings: ControllerSettings,
    back_ends: BackEnds,
    progress: Progress,
) -> Iterator[tuple[Measurement, ControlledNetwork]]:
    """The testbed runs on, with the scenario's chains, until the block ends."""
    check_plan(plan, scenario.network, scenario.chains, back_ends)
    check_placed(scenario, placed)
    with running_testbed(scenario, settings, back_ends, progress) as testbed:
        testbed.deploy(placed)
        yield testbed._measure(plan), testbed._controlled
