"""The values that a custom type's command and files can name, as `${SFCLAB_FOLDER}`.

Each is the agent's own path, or an address or a number that is checked here again. So no text from
a request reaches a command or a file.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import IPv4Address
from pathlib import Path

from controller_app.functions.builtin.configs import checked_balancing
from controller_app.functions.driver import Command, Instance
from topologies.reading.errors import InputError, join_place, suggestion

FOLDER, ADDRESS, VIRTUAL_ADDRESS = "SFCLAB_FOLDER", "SFCLAB_ADDRESS", "SFCLAB_VIRTUAL_ADDRESS"
BACKEND, PORT = "SFCLAB_BACKEND", "SFCLAB_PORT"
# The key that a type must set to have each.
_NEEDS = {FOLDER: None, ADDRESS: "translates_source"} | dict.fromkeys(
    (VIRTUAL_ADDRESS, BACKEND, PORT), "translates_destination"
)
# These are only in the environment, for a shell or the program itself to expand.
_LEFT_ALONE = {f"SFCLAB_{name}" for name in ("INSIDE", "OUTSIDE", "CONFIG", "COUNTERS")}
_PLACEHOLDER = re.compile(r"\$\{(SFCLAB_\w*)\}")

Values = Mapping[str, Sequence[str]]


def check_placeholders(program: Command, place: str) -> None:
    """A bare command may have shell variables of its own with such names."""
    for at, name in () if program.is_bare else _used(program):
        if name not in _NEEDS and name not in _LEFT_ALONE:
            cause = f"no placeholder {name}{suggestion(name, _NEEDS)}"
            raise InputError(join_place(place, at), cause)
        if (key := _NEEDS.get(name)) and not getattr(program, key):
            raise InputError(join_place(place, at), f"{name} needs `{key}: true`")


def needs_port(program: Command) -> bool:
    return any(name == PORT for _, name in _used(program))


def values_of(instance: Instance, folder: Path) -> Values:
    """Raises `ValueError` if one is not what it should be."""
    values = {FOLDER: [str(folder)]}
    if instance.source_address:
        values[ADDRESS] = [str(IPv4Address(instance.source_address))]
    if instance.virtual_address:
        virtual, backends, port = checked_balancing(instance.config)
        values |= {VIRTUAL_ADDRESS: [str(virtual)], BACKEND: list(map(str, backends))}
        values |= {PORT: [str(port)]} if port else {}
    return values


def filled(texts: Iterable[str], values: Values) -> list[str]:
    """An argument or a line that names the back end is repeated for each."""

    def fill(text: str, backend: str) -> str:
        own = {name: each[0] for name, each in values.items()} | {BACKEND: backend}
        return _PLACEHOLDER.sub(lambda found: own.get(found[1], found[0]), text)

    unfilled = f"${{{BACKEND}}}"
    return [
        fill(text, backend)
        for text in texts
        for backend in (values[BACKEND] if unfilled in text and BACKEND in values else [unfilled])
    ]


def _used(program: Command) -> Iterator[tuple[str, str]]:
    texts = {join_place("command", index): word for index, word in enumerate(program.command)}
    texts |= {join_place("files", name): text for name, text in program.files.items()}
    return ((at, name) for at, text in texts.items() for name in _PLACEHOLDER.findall(text))
