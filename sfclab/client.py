"""A client of the controller's REST API."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote, urlencode

import requests

from placement.model.refusal import Refusal

_TIMEOUTS_S = (5, 3600)


class UnreachableError(RuntimeError):
    """No controller answers at the address."""


class ApiError(RuntimeError):
    """The controller answered with a problem document."""

    def __init__(self, problem: dict[str, Any]) -> None:
        super().__init__(problem["detail"])
        self.problem = problem
        self.status: int = problem["status"]

    @property
    def is_refusal(self) -> bool:
        """The chain did not fit or was rolled back. Other errors are faults."""
        return self.status in (409, 502)


def refusal_in(error: ApiError) -> Refusal:
    """A chain that was rolled back counts as refused by its deployment."""
    constraint = error.problem.get("constraint", "deployment")
    return Refusal(constraint, str(error), error.problem.get("shortfall"))


class Client:
    """Over TLS it trusts the authority in the file `ca`, or else the usual ones."""

    def __init__(self, url: str, token: str | None = None, ca: str | None = None) -> None:
        self.url, self._token, self._ca = url, token, ca

    @property
    def live_view(self) -> str:
        """The page's address, with the token."""
        return f"{self.url}/" + (f"#{urlencode({'token': self._token})}" if self._token else "")

    def add(self, chain: dict[str, Any], *, dry_run: bool = False) -> dict[str, Any]:
        return self._call("POST", "/v1/chains", chain, dry_run)

    def update(self, chain: dict[str, Any], *, dry_run: bool = False) -> dict[str, Any]:
        return self._call("PUT", _path(chain["name"]), chain, dry_run)

    def apply(
        self, chains: Sequence[dict[str, Any]], *, prune: bool = False, dry_run: bool = False
    ) -> dict[str, Any]:
        """All of them or none. With `prune`, the controller's other chains are deleted."""
        path = f"/v1/chains?prune={str(prune).lower()}"
        return self._call("PUT", path, {"chains": list(chains)}, dry_run)

    def rehearse(
        self, chains: Sequence[dict[str, Any]], *, replace: bool = False
    ) -> list[dict[str, Any]]:
        """The row that `add` would give each chain in turn, or `update` if `replace`."""
        body = {"chains": list(chains), "replace": replace}
        return list(self._call("POST", "/v1/rehearsal", body)["chains"])

    def remove(self, name: str) -> None:
        self._call("DELETE", _path(name))

    def show(self, name: str) -> dict[str, Any]:
        return self._call("GET", _path(name))

    def chains(self) -> list[dict[str, Any]]:
        return list(self._call("GET", "/v1/chains")["chains"])

    def logs(self, chain: str, function: str, lines: int = 100) -> dict[str, Any]:
        path = f"{_path(chain)}/functions/{quote(function, safe='')}/logs"
        return self._call("GET", f"{path}?lines={lines}")

    def report(self, name: str, reading: dict[str, Any]) -> None:
        self._call("PUT", f"{_path(name)}/measurement", reading)

    def network(self) -> dict[str, Any]:
        return self._call("GET", "/v1/network")

    def drain(self, node: str, *, dry_run: bool = False) -> dict[str, Any]:
        return self._call("PUT", _path(node, "drained"), dry_run=dry_run)

    def undrain(self, node: str) -> None:
        self._call("DELETE", _path(node, "drained"))

    def reoptimise(self, settings: dict[str, Any], *, dry_run: bool = False) -> dict[str, Any]:
        return self._call("POST", "/v1/reoptimise", settings, dry_run)

    def trace(self, **packet: object) -> dict[str, Any]:
        query = urlencode({key: value for key, value in packet.items() if value is not None})
        return self._call("GET", f"/v1/trace?{query}")

    def discovery(self) -> dict[str, Any]:
        return self._call("GET", "/v1/discovery")

    def _call(
        self, method: str, path: str, body: object = None, dry_run: bool = False
    ) -> dict[str, Any]:
        try:
            with requests.Session() as session:
                session.trust_env = False  # a proxy set for the web cannot reach a lab controller
                reply = session.request(
                    method,
                    self.url + path,
                    json=body,
                    params={"dry_run": "true"} if dry_run else None,
                    headers={"Authorization": f"Bearer {self._token}"} if self._token else {},
                    timeout=_TIMEOUTS_S,
                    allow_redirects=False,
                    verify=self._ca or True,
                )
        except requests.exceptions.SSLError as error:
            raise UnreachableError(
                f"no TLS that can be trusted at {self.url}; set SFCLAB_CA to its authority's file, "
                "and use a name that its certificate has"
            ) from error
        except requests.RequestException as error:
            raise UnreachableError(
                f"no controller answers at {self.url}; start `sfclab serve`, or give --api"
            ) from error
        kind = reply.headers.get("Content-Type", "")
        if kind.startswith("application/problem+json"):
            raise ApiError(reply.json())
        if reply.status_code == 204:
            return {}
        if not reply.ok or not kind.startswith("application/json"):
            raise UnreachableError(
                f"{self.url} is not an sfclab controller (HTTP {reply.status_code})"
            )
        return dict(reply.json())


def _path(name: str, kind: str = "chains") -> str:
    return f"/v1/{kind}/{quote(name, safe='')}"
