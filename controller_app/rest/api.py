"""The REST routes, and the files of the live view, which uses them."""

import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from flask import Flask, Response, abort, jsonify, request
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from controller_app.functions.driver import FunctionError
from controller_app.functions.link_control import LinkSetting
from controller_app.intent.metrics import Timing
from controller_app.intent.readings import Reading
from controller_app.operation.controller import Controller
from controller_app.operation.maintenance import Reoptimisation, drain, improve, undrain
from controller_app.rest.access import guard, restrict_browsers
from controller_app.rest.openapi import describe_api
from controller_app.rest.problems import problem_response
from controller_app.steering.trace import Packet
from placement.model.chain import Chain, Placement, PlacementSpec
from topologies.reading.documents import parse_document
from topologies.reading.errors import InputError, quoted, require_known, suggestion
from topologies.reading.schema import validate

MAX_BODY_BYTES = 2**20
MOST_WAITING = 200


def create_api(controller: Controller, token: str | None = None) -> Flask:
    api = Flask(__name__, static_folder="../live")
    api.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    api.json.sort_keys = False  # type: ignore[attr-defined]
    api.before_request(lambda: guard(token))
    api.after_request(restrict_browsers)
    api.url_map.merge_slashes = False
    api.url_value_preprocessor(_compose_name)
    api.register_error_handler(Exception, problem_response)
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

    @api.put("/v1/chains/<name>/measurement")
    def file_measurement(name: str) -> Response:
        _no_parameters()
        reading = validate(Reading, _body("a measurement"))
        try:
            view.file(name, reading)
        except KeyError:
            return unknown(name)
        return Response(status=204)

    @api.put("/v1/testbed/link")
    def set_link() -> Response:
        _no_parameters()
        wanted = validate(LinkSetting, _body("a link"))
        controller.network.require_trunk(wanted.a, wanted.b)
        if (link_control := view.of_network.link_control()) is None:
            abort(409, "only a testbed's cables can be pulled, and none is connected")
        try:
            link_control.set_link(wanted.a, wanted.b, up=wanted.up)
        except FunctionError as error:
            abort(502, str(error))
        return Response(status=204)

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
        types = controller.catalogue.type_names(controller.network)
        return jsonify(view.network() | {"function_types": types})

    @api.get("/v1/layout")
    def show_layout() -> Response:
        return jsonify(controller.offload(lambda: view.of_network.layout))

    @api.get("/")
    def live_view() -> Response:
        return api.send_static_file("index.html")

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
        raise InputError("query", f"{request.method} takes no parameters here")


def _dry_run() -> bool:
    """A misspelt parameter is an error, or it would deploy what was meant as a trial."""
    for key in request.args:
        require_known("parameter", key, ["dry_run"], "query")
    value = request.args.get("dry_run", "false").lower()
    if value not in ("true", "false", "1", "0"):
        raise InputError("dry_run", f"should be true or false, not {quoted(value)}")
    return value in ("true", "1")
