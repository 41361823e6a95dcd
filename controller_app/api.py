"""The REST routes. Errors are RFC 9457 problem documents."""

import hmac
import logging
import re
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from flask import Flask, Response, abort, jsonify, request
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from werkzeug.exceptions import HTTPException

from controller_app.address import is_loopback
from controller_app.controller import Controller
from controller_app.maintenance import Reoptimisation, drain, improve, undrain
from controller_app.metrics import Timing
from controller_app.openapi import describe_api
from controller_app.planner import RefusedError
from controller_app.reconciler import DeployError
from controller_app.store import StoreError
from controller_app.trace import Packet
from placement.chain import Chain, Placement, PlacementSpec
from placement.result import refusal_fields
from topologies.documents import parse_document
from topologies.errors import InputError, quoted, suggestion
from topologies.schema import validate

_LOG = logging.getLogger(__name__)
MAX_BODY_BYTES = 2**20
MOST_WAITING = 200


def create_api(controller: Controller, token: str | None = None) -> Flask:
    api = Flask(__name__, static_folder=None)
    api.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    api.json.sort_keys = False  # type: ignore[attr-defined]
    api.before_request(lambda: _guard(token))
    api.url_map.merge_slashes = False
    api.url_value_preprocessor(_compose_name)
    api.register_error_handler(Exception, _problem)
    view = controller.view

    places = threading.Semaphore(MOST_WAITING)

    @contextmanager
    def queueing() -> Iterator[None]:
        if not places.acquire(blocking=False):
            abort(429, f"{MOST_WAITING} changes are waiting already; try again later")
        try:
            yield
        finally:
            places.release()

    def server(name: str) -> str:
        servers = [node.name for node in controller.network.nodes if node.server]
        if name not in servers:
            abort(404, f"no server or appliance {quoted(name)}{suggestion(name, servers)}")
        return name

    def submit(chain: Chain, placement: Placement | None, *, replace: bool) -> Response:
        dry_run, timing = _dry_run(), Timing()
        with queueing(), timing.of("total"):
            row, is_new = controller.submit(
                chain, placement=placement, replace=replace, dry_run=dry_run, timing=timing
            )
        response = jsonify(row)
        steps = (f"{step};dur={seconds * 1000:.3f}" for step, seconds in timing.items())
        response.headers["Server-Timing"] = ", ".join(steps)
        if not dry_run:
            response.status_code = 202 if row["state"] != "active" else 201 if is_new else 200
            response.location = f"/v1/chains/{quote(chain.name, safe='')}"
        return response

    def unknown(name: str) -> Response:
        abort(404, f"no chain {quoted(name)}{suggestion(name, view.names())}")

    @api.post("/v1/chains")
    def add_chain() -> Response:
        return submit(*_submission(_body()), replace=False)

    @api.put("/v1/chains/<name>")
    def put_chain(name: str) -> Response:
        chain, placement = _submission({"name": name} | _body())
        if chain.name != name:
            raise InputError("name", f"is {quoted(chain.name)}, but the URL says {quoted(name)}")
        return submit(chain, placement, replace=True)

    @api.get("/v1/chains")
    def list_chains() -> Response:
        return jsonify(chains=view.rows())

    @api.get("/v1/chains/<name>")
    def show_chain(name: str) -> Response:
        try:
            return jsonify(view.row(name, with_counters=True))
        except KeyError:
            return unknown(name)

    @api.delete("/v1/chains/<name>")
    def delete_chain(name: str) -> Response:
        _no_parameters()
        with queueing():
            return Response(status=204) if controller.delete(name) else unknown(name)

    @api.put("/v1/drained/<path:name>")
    def drain_server(name: str) -> Response:
        with queueing():
            report = drain(controller, server(name), dry_run=_dry_run())
        response = jsonify(report)
        response.status_code = 202 if report["stuck"] and not report["dry_run"] else 200
        return response

    @api.delete("/v1/drained/<path:name>")
    def undrain_server(name: str) -> Response:
        _no_parameters()
        with queueing():
            undrain(controller, server(name))
        return Response(status=204)

    @api.post("/v1/reoptimise")
    def reoptimise() -> Response:
        wanted = validate(Reoptimisation, _body("the settings"))
        with queueing():
            return jsonify(improve(controller, wanted, dry_run=_dry_run()))

    @api.get("/v1/trace")
    def trace() -> Response:
        return jsonify(controller.tracer.trace(validate(Packet, request.args.to_dict())))

    @api.get("/v1/discovery")
    def show_wiring() -> Response:
        return jsonify(controller.wiring_report())

    @api.get("/v1/network")
    def show_network() -> Response:
        return jsonify(view.network())

    @api.get("/healthz")
    def health() -> Response:
        return jsonify(status="ok")

    @api.get("/metrics")
    def metrics() -> Response:
        return Response(
            generate_latest(controller.metrics.registry), content_type=CONTENT_TYPE_LATEST
        )

    @api.get("/openapi.json")
    def openapi() -> Response:
        return jsonify(describe_api())

    return api


def _compose_name(endpoint: str | None, values: dict[str, Any] | None) -> None:
    """As a name in a body is."""
    if values and "name" in values:
        values["name"] = unicodedata.normalize("NFC", values["name"])


def _guard(token: str | None) -> None:
    """Keep out other machines without the token, and web pages in the user's own browser."""
    origin = request.headers.get("Origin")
    if origin is not None and origin.partition("://")[2] != request.host:
        abort(403, "requests from other web pages are not served")
    if token is None:
        if not is_loopback(re.sub(r"^\[|]?(:\d+)?$", "", request.host.lower())):
            abort(403, "without a token, the API answers only to a loopback name")
    elif request.path != "/healthz":
        offered = request.headers.get("Authorization", "")
        if not hmac.compare_digest(offered.encode(), f"Bearer {token}".encode()):
            abort(401, "send the token as `Authorization: Bearer TOKEN`; sfclab reads SFCLAB_TOKEN")


def _body(what: str = "one chain") -> dict[str, Any]:
    if not request.is_json:
        abort(415, f"send {what} with `Content-Type: application/json`")
    body = parse_document(request.get_data(), "body", as_json=True)
    if not isinstance(body, dict):
        raise InputError("body", f"should be {what}, as a JSON object")
    return body


def _submission(body: dict[str, Any]) -> tuple[Chain, Placement | None]:
    given = body.pop("placement", None)
    chain = validate(Chain, body)
    if given is None:
        return chain, None
    return chain, Placement(**dict(validate(PlacementSpec, given, "placement")))


def _no_parameters() -> None:
    if request.args:
        raise InputError("query", "DELETE takes no parameters")


def _dry_run() -> bool:
    """A misspelt parameter is an error, or it would deploy what was meant as a trial."""
    for key in request.args:
        if key != "dry_run":
            raise InputError("query", f"no parameter {quoted(key)}{suggestion(key, ['dry_run'])}")
    value = request.args.get("dry_run", "false").lower()
    if value not in ("true", "false", "1", "0"):
        raise InputError("dry_run", f"should be true or false, not {quoted(value)}")
    return value in ("true", "1")


def _problem(error: Exception) -> Response:
    extra: dict[str, Any] = {}
    headers: dict[str, str] = {}
    detail = str(error)
    if isinstance(error, InputError):
        status = 422
        extra = {"errors": [problem._asdict() for problem in error.problems]}
    elif isinstance(error, RefusedError):
        status, extra = 409, refusal_fields(error.refusal)
    elif isinstance(error, DeployError):
        status, detail = 502, f"{error}; the request was rolled back"
    elif isinstance(error, StoreError):
        _LOG.error("%s", error)
        status, detail = 507, f"{error}; nothing was changed"
    elif isinstance(error, HTTPException):
        status, detail = error.code or 500, error.description or ""
        headers = {key: value for key, value in error.get_headers() if key == "Allow"}
        if status == 401:
            headers["WWW-Authenticate"] = "Bearer"
    else:
        _LOG.error("%s %s failed", request.method, request.path, exc_info=error)
        status, detail = 500, "the controller failed; its log has the cause"
    title = HTTPStatus(status).phrase
    response = jsonify(
        {"type": "about:blank", "title": title, "status": status, "detail": detail} | extra
    )
    response.status_code, response.mimetype = status, "application/problem+json"
    response.headers.update(headers)
    return response
