"""The REST routes, and the files of the live view, which uses them."""

import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn
from urllib.parse import quote

from flask import Flask, Response, abort, request
from flask.typing import ResponseReturnValue
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import Field, StrictBool

from controller_app.functions.driver import FunctionError
from controller_app.functions.link_control import LinkSetting
from controller_app.intent.metrics import Timing
from controller_app.intent.outputs import NoOutputError
from controller_app.intent.readings import Reading
from controller_app.operation.chain_set import apply_set, rehearse
from controller_app.operation.controller import Controller
from controller_app.operation.maintenance import Reoptimisation, drain, improve, undrain
from controller_app.rest import answers
from controller_app.rest.access import guard, restrict_browsers
from controller_app.rest.openapi import Routes
from controller_app.rest.problems import problem_response
from controller_app.steering.following.trace import Packet
from placement.model.chain import Submission
from topologies.reading.documents import parse_document
from topologies.reading.errors import InputError, quoted, require_known, suggestion
from topologies.reading.schema import Schema, SchemaT, validate

MAX_BODY_BYTES = 2**20
MAX_SET_BYTES = 16 * 2**20  # for a body that lists chains
MOST_WAITING = 200
MOST_LOG_LINES = 10_000

_Document = dict[str, Any]
_FOUND, _NO_CHAIN = {200: "It"}, {404: "No such chain"}
_MOVED = {200: "The moves, made or planned"}
_DRAINED = _MOVED | {202: "Drained, but some chains could not leave yet"}
_LINK_SET = {204: "Done", 409: "This is no testbed"}
_FILED = {204: "Kept, in memory"} | _NO_CHAIN
_LOGS = _FOUND | {404: "No such function, or an appliance", 502: "Its agent does not answer"}
_SUBMITTED = {
    200: "A dry run's plan, or a replaced chain that is active",
    201: "Active: every switch has confirmed its rules",
    202: "Stored, and pending until a switch that it needs connects",
    409: "Refused, with the reason",
    422: "Invalid, with the place and cause of each fault",
    502: "A switch or a function failed, and the request was rolled back",
}
_APPLIED = {
    200: "A dry run's plan, or applied with every chain active",
    202: "Applied, and some of the chains are not active",
    409: "Refused whole, with the reason and a `chain` that could not be admitted",
} | {status: _SUBMITTED[status] for status in (422, 502)}
_REHEARSED = {200: "The answer that each chain would get"}


class ChainSet(Schema):
    """Chains that are applied together: all of them, or none."""

    chains: tuple[Submission, ...]


class Rehearsal(Schema):
    """Chains that would be submitted one after another."""

    chains: tuple[Submission, ...]
    replace: StrictBool = Field(default=False, description="By PUT, and not by POST.")


class _Trial(Schema):
    dry_run: bool = False


class _SetOptions(_Trial):
    prune: bool = Field(default=True, description="Delete the chains that are not listed.")


class _Tail(Schema):
    lines: int = Field(default=100, ge=1, le=MOST_LOG_LINES, description="How many, from the end.")


def create_api(controller: Controller, token: str | None = None) -> Flask:
    api = Flask(__name__, static_folder="../live")
    api.json.sort_keys = False  # type: ignore[attr-defined]
    api.before_request(lambda: guard(token))
    api.after_request(restrict_browsers)
    api.url_map.merge_slashes = False
    api.url_value_preprocessor(_compose_name)
    api.register_error_handler(Exception, problem_response)
    view, routes = controller.view, Routes(api)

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

    def listed(schema: type[SchemaT]) -> SchemaT:
        raw = _raw_body("the chains", MAX_SET_BYTES)
        chains: SchemaT = controller.offload(
            lambda: validate(schema, _parsed(raw, "{chains: [...]}"))
        )
        return chains

    def submit(submission: Submission, *, replace: bool) -> ResponseReturnValue:
        chain, placement = submission.split()
        dry_run, timing = _dry_run(), Timing()
        with queueing(), timing.of("total"):
            row, is_new = controller.submit(
                chain, placement=placement, replace=replace, dry_run=dry_run, timing=timing
            )
        headers = _timing_header(timing)
        if dry_run:
            return row, headers
        headers["Location"] = f"/v1/chains/{quote(chain.name, safe='')}"
        return row, 202 if row["state"] != "active" else 201 if is_new else 200, headers

    def unknown(name: str) -> NoReturn:
        abort(404, f"no chain {quoted(name)}{suggestion(name, view.names())}")

    @routes.add("GET /v1/chains", answers.Rows, {200: "The chains"})
    def list_chains() -> _Document:
        """List the chains"""
        return {"chains": view.rows()}

    @routes.add("POST /v1/chains", answers.Row, _SUBMITTED, body=Submission, query=_Trial)
    def add_chain() -> ResponseReturnValue:
        """Place and deploy a chain"""
        return submit(validate(Submission, _body()), replace=False)

    @routes.add("PUT /v1/chains", answers.Applied, _APPLIED, body=ChainSet, query=_SetOptions)
    def put_chains() -> ResponseReturnValue:
        """Make the chains exactly these, or change nothing"""
        chains, options, timing = listed(ChainSet).chains, _flags(_SetOptions), Timing()
        with queueing(), timing.of("total"):
            report = apply_set(
                controller, chains, prune=options.prune, dry_run=options.dry_run, timing=timing
            )
        done = options.dry_run or all(row["state"] == "active" for row in report["chains"])
        return report, 200 if done else 202, _timing_header(timing)

    @routes.add("POST /v1/rehearsal", answers.Rehearsed, _REHEARSED, body=Rehearsal)
    def rehearse_chains() -> _Document:
        """A dry run of submitting several chains in turn"""
        wanted = listed(Rehearsal)
        with queueing():
            return {"chains": rehearse(controller, wanted.chains, replacing=wanted.replace)}

    @routes.add("GET /v1/chains/<name>", answers.Row, _FOUND | _NO_CHAIN)
    def show_chain(name: str) -> _Document:
        """Show a chain with counters"""
        try:
            return view.row(name, with_counters=True)
        except KeyError:
            unknown(name)

    @routes.add("PUT /v1/chains/<name>", answers.Row, _SUBMITTED, body=Submission, query=_Trial)
    def put_chain(name: str) -> ResponseReturnValue:
        """Create or replace a chain"""
        chain = validate(Submission, {"name": name} | _body())
        if chain.name != name:
            raise InputError("name", f"is {quoted(chain.name)}, but the URL says {quoted(name)}")
        return submit(chain, replace=True)

    @routes.add("DELETE /v1/chains/<name>", None, {204: "Gone"} | _NO_CHAIN)
    def delete_chain(name: str) -> None:
        """Delete a chain"""
        with queueing():
            if not controller.delete(name):
                unknown(name)

    @routes.add("PUT /v1/chains/<name>/measurement", None, _FILED, body=Reading)
    def file_measurement(name: str) -> None:
        """Report a chain's latest measurement"""
        reading = validate(Reading, _body("a measurement"))
        try:
            view.file(name, reading)
        except KeyError:
            unknown(name)

    @routes.add(
        "GET /v1/chains/<name>/functions/<path:function>/logs", answers.Logs, _LOGS, query=_Tail
    )
    def show_logs(name: str, function: str) -> _Document:
        """Show the end of a function's output"""
        wanted = validate(_Tail, request.args.to_dict())
        try:
            return view.outputs.tail(name, function, wanted.lines)
        except NoOutputError as error:
            abort(404, str(error))
        except FunctionError as error:
            abort(502, f"the output of {function} cannot be read: {error}")

    @routes.add("PUT /v1/testbed/link", None, _LINK_SET, body=LinkSetting)
    def set_link() -> None:
        """Cut or restore a link of the testbed"""
        wanted = validate(LinkSetting, _body("a link"))
        controller.network.require_trunk(wanted.a, wanted.b)
        if (link_control := view.of_network.link_control()) is None:
            abort(409, "only a testbed's cables can be pulled, and none is connected")
        try:
            link_control.set_link(wanted.a, wanted.b, up=wanted.up)
        except FunctionError as error:
            abort(502, str(error))

    @routes.add("PUT /v1/drained/<path:name>", answers.Moves, _DRAINED, query=_Trial)
    def drain_server(name: str) -> ResponseReturnValue:
        """Drain a server or appliance"""
        with queueing():
            report = drain(controller, server(name), dry_run=_dry_run())
        return report, 202 if report["stuck"] and not report["dry_run"] else 200

    @routes.add("DELETE /v1/drained/<path:name>", None, {204: "In service"})
    def undrain_server(name: str) -> None:
        """Use it again"""
        with queueing():
            undrain(controller, server(name))

    @routes.add("POST /v1/reoptimise", answers.Moves, _MOVED, body=Reoptimisation, query=_Trial)
    def reoptimise() -> _Document:
        """Move chains to better places"""
        wanted = validate(Reoptimisation, _body("the settings"))
        with queueing():
            return improve(controller, wanted, dry_run=_dry_run())

    @routes.add("GET /v1/trace", answers.Trace, {200: "Its way"}, query=Packet)
    def trace() -> _Document:
        """Follow a packet"""
        return controller.trace(validate(Packet, request.args.to_dict()))

    @routes.add("GET /v1/discovery", answers.Discovery, _FOUND)
    def show_wiring() -> _Document:
        """Show the wiring found"""
        return controller.wiring_report()

    @routes.add("GET /v1/network", answers.Network, _FOUND)
    def show_network() -> _Document:
        """Show state and load"""
        types = controller.catalogue.type_names(controller.network)
        return view.network() | {"function_types": types}

    @routes.add("GET /v1/layout", answers.Layout, _FOUND)
    def show_layout() -> Any:
        """Where to draw each switch"""
        return controller.offload(lambda: view.of_network.layout)

    @routes.add("GET /healthz", answers.Liveness, {200: "Up"})
    def health() -> _Document:
        """Liveness"""
        return {"status": "ok"}

    @routes.add("GET /metrics", str, {200: "Text"})
    def metrics() -> ResponseReturnValue:
        """Prometheus"""
        return generate_latest(controller.metrics.registry), {"Content-Type": CONTENT_TYPE_LATEST}

    @routes.add("GET /openapi.json", dict, _FOUND)
    def openapi() -> _Document:
        """This document"""
        return routes.document

    @api.get("/")
    def live_view() -> Response:
        return api.send_static_file("index.html")

    return api


def _compose_name(endpoint: str | None, values: dict[str, Any] | None) -> None:
    """As a name in a body is."""
    if values:
        for key in values.keys() & {"name", "function"}:
            values[key] = unicodedata.normalize("NFC", values[key])


def _body(what: str = "one chain") -> _Document:
    return _parsed(_raw_body(what, MAX_BODY_BYTES), what)


def _raw_body(what: str, most_bytes: int) -> bytes:
    if not request.is_json:
        abort(415, f"send {what} with `Content-Type: application/json`")
    raw = request.stream.read(most_bytes + 1)
    if len(raw) > most_bytes:
        abort(413, f"the body is larger than the limit of {most_bytes // 2**20} MB for {what}")
    return raw


def _parsed(raw: bytes, what: str) -> _Document:
    body = parse_document(raw, "body", as_json=True)
    if not isinstance(body, dict):
        raise InputError("body", f"should be {what}, as a JSON object")
    return body


def _dry_run() -> bool:
    return _flags(_Trial).dry_run


def _flags(schema: type[SchemaT]) -> SchemaT:
    """A misspelt parameter is an error, or it would deploy what was meant as a trial."""
    for key, value in request.args.items():
        require_known("parameter", key, schema.model_fields, "query")
        if value.lower() not in ("true", "false", "1", "0"):
            raise InputError(key, f"should be true or false, not {quoted(value)}")
    return validate(schema, request.args.to_dict())


def _timing_header(timing: Timing) -> dict[str, str]:
    steps = (f"{step};dur={seconds * 1000:.3f}" for step, seconds in timing.items())
    return {"Server-Timing": ", ".join(steps)}
