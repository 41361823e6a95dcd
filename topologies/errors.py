"""The error for bad input, worded as `place: cause; advice`."""

import difflib
import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_MOST_PROBLEMS_SHOWN = 10


class Problem(NamedTuple):
    """One fault in the input. `place` is a path such as `chains[2].source`, or empty."""

    place: str
    cause: str

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else self.cause


class InputError(ValueError):
    """A file, request or argument that cannot be used. Nothing was changed."""

    def __init__(self, place: str, cause: str, others: Sequence[Problem] = ()) -> None:
        super().__init__(place, cause, others)
        self.problems = (Problem(place, cause), *others)

    def __str__(self) -> str:
        lines = [str(problem) for problem in self.problems[:_MOST_PROBLEMS_SHOWN]]
        if len(self.problems) > len(lines):
            lines.append(f"and {len(self.problems) - len(lines)} more")
        return "\n".join(lines)


def join_place(*parts: str | int) -> str:
    """`join_place("chains", 2, "source")` is `chains[2].source`."""
    steps = [f"[{part}]" if isinstance(part, int) else part for part in parts if part != ""]
    return "".join(step if step[0] == "[" else f".{step}" for step in steps).removeprefix(".")


def quoted(value: object) -> str:
    """A value from the input, cut short and with control characters escaped."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    text = text.encode(errors="backslashreplace").decode()
    return text if len(text) <= 60 else text[:57] + "..."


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
