"""What the reconciler needs of a connected switch. `controller_app.app` supplies the real one."""

from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol

from controller_app.functions.driver import FunctionDriver
from controller_app.rules import Rule


@dataclass(frozen=True)
class Survey:
    cookies: set[int]  # of sfclab's rules
    driver: FunctionDriver | None  # starts functions beside this switch


class Switch(Protocol):
    """One connection. Its futures fail with `ConnectionError` when it closes."""

    @property
    def connected(self) -> bool: ...

    def survey(self) -> Future[Survey]: ...

    def change(self, add: Collection[Rule], delete: Collection[int]) -> Future[dict[int, str]]:
        """Add rules, delete others by cookie, and send a barrier.

        The barrier's reply settles the future, with the switch's error for each cookie it refused.
        """

    def close(self) -> None: ...
