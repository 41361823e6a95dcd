"""Finds a function's output, which may be with instances that have failed or moved."""

from collections.abc import Callable
from typing import Any

from controller_app.functions.driver import FunctionDriver, FunctionError, Instance
from controller_app.steering.deployment import Deployment
from topologies.reading.errors import quoted, suggestion

_MOST_INSTANCES = 4  # of one function
_MOST_GONE = 100  # chains that were deleted or rolled back

_History = dict[str, list[Instance]]  # by function, oldest first


class NoOutputError(LookupError):
    """There is no such function, or it is not one that sfclab runs."""


class Outputs:
    """`tail` may be called from any thread. `driver` raises `FunctionError`."""

    def __init__(self, driver: Callable[[str], FunctionDriver]) -> None:
        self._driver = driver
        self._present: dict[str, _History] = {}
        self._gone: dict[str, _History] = {}
        self._deployments: dict[str, Deployment] = {}

    def note(self, name: str, deployment: Deployment | None) -> None:
        if deployment is None:
            if name in self._present:
                self._gone[name] = self._present[name]
                del self._present[name], self._deployments[name]
            if len(self._gone) > _MOST_GONE:
                del self._gone[next(iter(self._gone))]
            return
        before = self._present.get(name, {})
        # The functions of a change that is rolled back stay known until the next one.
        last = self._deployments.get(name, deployment).chain.functions
        history = {each.name: before[each.name] for each in last if each.name in before}
        for function, instance in zip(
            deployment.chain.functions, deployment.instances, strict=True
        ):
            known = before.get(function.name, [])
            history[function.name] = (
                known if instance in known else [*known[1 - _MOST_INSTANCES :], instance]
            )
        self._present[name], self._deployments[name] = history, deployment
        self._gone.pop(name, None)

    def tail(self, chain: str, function: str, most_lines: int) -> dict[str, Any]:
        """Raises `NoOutputError`, or `FunctionError` if the latest instance's agent fails."""
        *earlier, latest = self._instances(chain, function)
        if latest.appliance:
            raise NoOutputError(
                f"{function} is appliance {latest.appliance}, which has its own logs"
            )
        lines, folder = self._driver(latest.node).logs(latest.id, most_lines)
        for each in reversed(earlier):
            if len(lines) < most_lines and not each.appliance:
                lines = self._earlier_lines(each, most_lines - len(lines)) + lines
        return {"instance": latest.id, "node": latest.node, "folder": folder, "lines": lines}

    def _instances(self, chain: str, function: str) -> list[Instance]:
        history = self._present.get(chain, self._gone.get(chain))
        if history is None:
            raise NoOutputError(f"no chain {quoted(chain)}{suggestion(chain, list(self._present))}")
        if function not in history:
            advice = suggestion(function, history)
            raise NoOutputError(f"no function {quoted(function)} in chain {chain}{advice}")
        return history[function]

    def _earlier_lines(self, instance: Instance, most_lines: int) -> list[str]:
        try:
            return self._driver(instance.node).logs(instance.id, most_lines).lines
        except FunctionError as error:
            return [f"[sfclab] its earlier output on {instance.node} cannot be read: {error}"]
