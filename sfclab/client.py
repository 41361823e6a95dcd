"""A client of the controller's REST API."""

from typing import Any
from urllib.parse import quote

import requests

from placement.solvers.interface import Refusal

_TIMEOUTS_S = (5, 600)


class UnreachableError(RuntimeError):
    """No controller answers at the address."""


class ApiError(RuntimeError):
    """The controller answered with a problem document."""

    def __init__(self, problem: dict[str, Any]) -> None:
        super().__init__(problem["detail"])
        self.problem = problem
        self.status: int = problem["status"]


def refusal_in(error: ApiError) -> Refusal:
    """A chain that was rolled back counts as refused by its deployment."""
    constraint = error.problem.get("constraint", "deployment")
    return Refusal(constraint, str(error), error.problem.get("shortfall"))


class Client:
    def __init__(self, url: str, token: str | None = None) -> None:
        self.url = url
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def add(self, chain: dict[str, Any], *, dry_run: bool = False) -> dict[str, Any]:
        return self._call("POST", "/v1/chains", chain, dry_run)

    def update(self, chain: dict[str, Any], *, dry_run: bool = False) -> dict[str, Any]:
        return self._call("PUT", _path(chain["name"]), chain, dry_run)

    def remove(self, name: str) -> None:
        self._call("DELETE", _path(name))

    def show(self, name: str) -> dict[str, Any]:
        return self._call("GET", _path(name))

    def chains(self) -> list[dict[str, Any]]:
        return list(self._call("GET", "/v1/chains")["chains"])

    def network(self) -> dict[str, Any]:
        return self._call("GET", "/v1/network")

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
                    headers=self._headers,
                    timeout=_TIMEOUTS_S,
                    allow_redirects=False,
                )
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


def _path(name: str) -> str:
    return f"/v1/chains/{quote(name, safe='')}"
