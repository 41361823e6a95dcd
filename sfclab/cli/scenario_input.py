"""A command's scenario: a file, a topology given as to `mn`, or both."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from topologies.reading.errors import InputError, Problem

if TYPE_CHECKING:
    from placement.model.scenario import Scenario

ScenarioFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="[SCENARIO]",
        help="A scenario, in YAML or JSON. With --topo it needs no `network`, or may be left out.",
        readable=False,
    ),
]
Custom = Annotated[
    list[str] | None,
    typer.Option(metavar="FILE.py", help="Run this file for its `topos`, as mn does."),
]
Topo = Annotated[
    str | None, typer.Option(metavar="NAME,ARGS", help="A Mininet topology, such as tree,2,3.")
]
IpBase = Annotated[
    str | None, typer.Option("--ipbase", metavar="PREFIX", help="With --topo: as given to mn.")
]
Link = Annotated[
    str | None,
    typer.Option(metavar="tc,KEY=VALUE", help="With --topo: as given to mn, such as tc,bw=10."),
]


@dataclass(frozen=True)
class ScenarioInput:
    """Each of `mn`'s options replaces the key of that name in the file's `network.mininet`."""

    file: Path | None
    custom: list[str] | None
    topo: str | None
    ipbase: str | None
    link: str | None

    @property
    def title(self) -> str:
        return self.file.name if self.file else self.topo or "minimal"

    @property
    def options(self) -> dict[str, Any]:
        given = {key: getattr(self, key) for key in ("custom", "topo", "ipbase", "link")}
        return {key: value for key, value in given.items() if value not in (None, [])}

    def load(self) -> "Scenario":
        from placement.model.scenario import load_scenario, scenario_from

        if self.file is not None and not self.options:
            return load_scenario(self.file)
        with self.naming_options():
            return scenario_from(*self.document())

    def document(self) -> tuple[dict[str, Any], Path]:
        """The scenario's data, and the folder from which the files that it names are found."""
        from placement.model.scenario import read_scenario
        from topologies.mininet.reader import custom_files

        data = dict(read_scenario(self.file)) if self.file else {}
        network, options = _section(data, "network", "network"), self.options
        in_file = _section(network, "mininet", "network.mininet")
        if not (self.custom or self.topo is not None or in_file):
            if options:
                raise InputError(f"--{next(iter(options))}", "goes with --topo")
            raise InputError("", "give a file, or a Mininet topology with --topo")
        if network.get("topology") is not None:
            cause = f"goes without the network.topology of {self.file}; give one of them"
            raise InputError(f"--{next(iter(options))}", cause)
        if self.custom and self.file and self.file.parent != Path():
            options["custom"] = [str(path.absolute()) for path in custom_files(self.custom, Path())]
        data["network"] = network | {"mininet": in_file | options}
        return data, self.file.parent if self.file else Path()

    @contextlib.contextmanager
    def naming_options(self) -> Iterator[None]:
        """An error in what an option gave is put at that option."""
        try:
            yield
        except InputError as error:
            problems = [Problem(self._place(place), cause) for place, cause in error.problems]
            raise InputError(*problems[0], problems[1:]) from None

    def _place(self, place: str) -> str:
        found = re.fullmatch(r"network\.mininet\.(\w+)(?:\[\d+])?(.*)", place)
        is_option = found and (found[1] in self.options or self.file is None)
        return f"--{found[1]}{found[2]}" if found and is_option else place


def _section(data: Mapping[str, Any], key: str, place: str) -> dict[str, Any]:
    section = data.get(key)
    if not isinstance(section, Mapping | None):
        raise InputError(place, "should be a mapping of keys to values")
    return dict(section or {})
