"""The error for bad input, worded as `place: cause; advice`, and warnings about odd input."""

import difflib
import json
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_MOST_PROBLEMS_SHOWN = 10
_MOST_EXAMPLES = 3
_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class Problem(NamedTuple):
    """One fault in the input. `place` is a path such as `chains[2].source`, or empty."""

    place: str
    cause: str

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else self.cause


class InputError(ValueError):
    """A file, request or argument that cannot be used. Nothing was changed.

    Attributes:
        problems: The `place` and `cause` of each fault. A solver raises it with those of one.
    """

    def __init__(self, place: str, cause: str, others: Sequence[Problem] = ()) -> None:
        super().__init__(place, cause, others)
        self.problems = (Problem(place, cause), *others)

    def __str__(self) -> str:
        lines = [str(problem) for problem in self.problems[:_MOST_PROBLEMS_SHOWN]]
        if len(self.problems) > len(lines):
            lines.append(f"and {len(self.problems) - len(lines)} more")
        return "\n".join(lines)


class InputWarning(UserWarning):
    """Something in the input was merged, dropped or assumed."""


def warn(place: str, what: str) -> None:
    listed = _COLLECTED.get()
    if listed is None:
        warnings.warn(str(Problem(place, what)), InputWarning, stacklevel=2)
    else:
        listed.append(str(Problem(place, what)))


@contextmanager
def collected() -> Iterator[list[str]]:
    """This thread's warnings go to the list instead."""
    listed: list[str] = []
    token = _COLLECTED.set(listed)
    try:
        yield listed
    finally:
        _COLLECTED.reset(token)


class Tally:
    """One warning for each kind of thing, however often it happens."""

    def __init__(self, place: str) -> None:
        self._place, self._counts = place, Counter[str]()
        self._examples: dict[str, list[str]] = {}

    def add(self, what: str, example: str | None = None) -> None:
        self._counts[what] += 1
        examples = self._examples.setdefault(what, [])
        if example is not None and len(examples) <= _MOST_EXAMPLES and example not in examples:
            examples.append(example)

    def report(self) -> None:
        for what, count in self._counts.items():
            examples = self._examples[what]
            named = ", ".join(
                [*examples[:_MOST_EXAMPLES], *["..."] * (len(examples) > _MOST_EXAMPLES)]
            )
            counted = f" ({count:,}: {named})" if named else f" ({count:,} times)" * (count > 1)
            warn(self._place, what + counted)


def join_place(*parts: str | int) -> str:
    """`join_place("chains", 2, "source")` is `chains[2].source`."""
    steps = [f"[{part}]" if isinstance(part, int) else part for part in parts if part != ""]
    return "".join(step if step[0] == "[" else f".{step}" for step in steps).removeprefix(".")


def escaped(text: str) -> str:
    """With a backslash code for each character that cannot be printed."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(value: object) -> str:
    """A value from the input, cut short and with control characters escaped."""
    text = escaped(json.dumps(value, ensure_ascii=False, default=str)[:61])
    return text if len(text) <= 60 else text[:57] + "..."


def require_known(kind: str, name: str, known: Collection[str], place: str = "") -> str:
    if name not in known:
        raise InputError(place, f"no {kind} {quoted(name)}{suggestion(name, known)}")
    return name


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest known one, or the choices."""
    choices = {choice.lower(): choice for choice in known}
    lowered = word.lower()[:200]
    near = difflib.get_close_matches(lowered, choices, n=1) or [
        choice for choice in choices if len(lowered) > 2 and lowered in choice
    ]
    if near:
        return f"; did you mean {quoted(choices[near[0]])}?"
    if 0 < len(choices) <= 12:
        return f"; choose from {', '.join(choices.values())}"
    return ""
