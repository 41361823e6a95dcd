"""The REST routes. Errors are RFC 9457 problem documents."""

import hmac
import logging
import unicodedata
from http import HTTPStatus
from typing import Any
from urllib.parse import quote, urlsplit

from flask import Flask, Response, abort, jsonify, request
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from werkzeug.exceptions import HTTPException

from controller_app.address import is_loopback
from controller_app.controller import Controller, RefusedError
from controller_app.openapi import describe_api
from controller_app.reconciler import DeployError
from placement.chain import Chain
from placement.result import refusal_fields
from topologies.documents import parse_document
from topologies.errors import InputError, quoted, suggestion
from topologies.schema import validate

_LOG = logging.getLogger(__name__)
MAX_BODY_BYTES = 2**20


def create_api(controller: Controller, token: str | None = None) -> Flask:
    api = Flask(__name__, static_folder=None)
    api.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    api.json.sort_keys = False  # type: ignore[attr-defined]
    api.before_request(lambda: _guard(token))
    api.url_value_preprocessor(_compose_name)
    api.register_error_handler(Exception, _problem)
    view = controller.view

    def submit(chain: Chain, *, replace: bool) -> Response:
        dry_run = _dry_run()
        row, is_new = controller.submit(chain, replace=replace, dry_run=dry_run)
        response = jsonify(row)
        if not dry_run:
            response.status_code = 202 if row["state"] != "active" else 201 if is_new else 200
            response.location = f"/v1/chains/{quote(chain.name, safe='')}"
        return response

    def unknown(name: str) -> Response:
        abort(404, f"no chain {quoted(name)}{suggestion(name, view.names())}")

    @api.post("/v1/chains")
    def add_chain() -> Response:
        return submit(validate(Chain, _body()), replace=False)

    @api.put("/v1/chains/<name>")
    def put_chain(name: str) -> Response:
        chain = validate(Chain, {"name": name} | _body())
        if chain.name != name:
            raise InputError("name", f"is {quoted(chain.name)}, but the URL says {quoted(name)}")
        return submit(chain, replace=True)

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
        if request.args:
            raise InputError("query", "DELETE takes no parameters")
        return Response(status=204) if controller.delete(name) else unknown(name)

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
        if not is_loopback(urlsplit(f"//{request.host}").hostname or ""):
            abort(403, "without a token, the API answers only to a loopback name")
    elif request.path != "/healthz":
        offered = request.headers.get("Authorization", "")
        if not hmac.compare_digest(offered.encode(), f"Bearer {token}".encode()):
            abort(401, "send the token as `Authorization: Bearer TOKEN`; sfclab reads SFCLAB_TOKEN")


def _body() -> dict[str, Any]:
    if not request.is_json:
        abort(415, "send the chain with `Content-Type: application/json`")
    body = parse_document(request.get_data(), "body", as_json=True)
    if not isinstance(body, dict):
        raise InputError("body", "should be one chain, as a JSON object")
    return body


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
