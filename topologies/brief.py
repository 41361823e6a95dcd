"""How a result prints at a prompt: on one line, however much it holds."""

from collections.abc import Callable, Collection
from operator import attrgetter
from typing import Any


def brief(*paths: str) -> Callable[[Any], str]:
    """A `__repr__` with these attributes, which may be dotted. A collection shows its length."""

    def shown(value: object) -> str:
        if isinstance(value, Collection) and not isinstance(value, str):
            return str(len(value))
        return f"{value:.6g}" if isinstance(value, float) else repr(value)

    def describe(self: Any) -> str:
        parts = (f"{path.rpartition('.')[2]}={shown(attrgetter(path)(self))}" for path in paths)
        return f"<{type(self).__name__} {', '.join(parts)}>"

    return describe
