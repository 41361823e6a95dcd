"""The API's description. The chain's schema is the one that checks files and requests."""

from functools import cache
from importlib.metadata import version
from typing import Any

from controller_app.functions.link_control import LinkSetting
from controller_app.intent.readings import Reading
from controller_app.operation.maintenance import Reoptimisation
from controller_app.steering.trace import Packet
from placement.model.chain import Chain

_TEXT, _NUMBER, _FLAG = {"type": "string"}, {"type": "number"}, {"type": "boolean"}
_TEXT_OR_NULL, _NUMBER_OR_NULL = {"type": ["string", "null"]}, {"type": ["number", "null"]}


def _ref(name: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{name}"}


def _list(items: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": items}


def _object(**properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "properties": properties}


def _reply(description: str, schema: dict[str, Any], media: str = "application/json") -> Any:
    return {"description": description, "content": {media: {"schema": schema}}}


def _body(name: str) -> dict[str, Any]:
    return {"required": True, "content": {"application/json": {"schema": _ref(name)}}}


def _problem(description: str) -> Any:
    return _reply(description, _ref("Problem"), "application/problem+json")


def _operation(summary: str, responses: dict[str, Any], **more: Any) -> dict[str, Any]:
    return {"summary": summary, **more, "responses": responses | {"default": _problem("An error")}}


def _schemas() -> dict[str, Any]:
    chain, reading = (
        model.model_json_schema(ref_template="#/components/schemas/{model}")
        for model in (Chain, Reading)
    )
    parts: dict[str, Any] = chain.pop("$defs") | reading.pop("$defs")
    filed = {key: each for key, each in reading["properties"].items() if key != "placement"}
    chain["properties"]["functions"]["items"] = {"anyOf": [_TEXT, _ref("Function")]}
    terms = {"type": "object", "additionalProperties": _NUMBER_OR_NULL}
    state = {"enum": ["up", "down"]}
    counters = {"type": ["object", "null"], "additionalProperties": {"type": "integer"}}
    placed = _object(nodes=_list(_TEXT), segments=_list(_list(_TEXT)))
    given = {"anyOf": [_ref("PlacementSpec"), {"type": "null"}]}
    return parts | {
        "Chain": chain,
        "Submission": chain | {"properties": chain["properties"] | {"placement": given}},
        "Reoptimisation": Reoptimisation.model_json_schema(),
        "Reading": reading,
        "LinkSetting": LinkSetting.model_json_schema(),
        "Layout": _object(
            nodes=_list(_object(name=_TEXT, x=_NUMBER, y=_NUMBER)),
            on_coordinates=_FLAG,
            moved=_list(_TEXT),
        ),
        "Moves": _object(
            dry_run=_FLAG,
            node=_TEXT,
            objective_before=_NUMBER,
            objective_after=_NUMBER,
            moves=_list(_object(name=_TEXT, functions=_list(_TEXT), to=placed, **{"from": placed})),
            stuck=_list(_object(name=_TEXT, reason=_TEXT)),
        ),
        "Trace": _object(
            outcome={"enum": ["delivered", "dropped", "unknown"]},
            reason=_TEXT,
            chain=_TEXT_OR_NULL,
            functions=_list(_TEXT),
            host=_TEXT_OR_NULL,
            steps=_list(_object(node=_TEXT, cookie=_TEXT, match=_TEXT, actions=_TEXT)),
        ),
        "Discovery": _object(
            links=_list(
                _object(a=_TEXT, b=_TEXT, a_port=_NUMBER, b_port=_NUMBER, delay_ms=_NUMBER_OR_NULL)
            ),
            differences=_list(_TEXT),
        ),
        "Row": _object(
            name=_TEXT,
            accepted=_FLAG,
            state={"enum": ["active", "pending", "down", "planned"]},
            reason=_TEXT,
            functions=_list(_TEXT),
            nodes=_list(_TEXT),
            segments=_list(_list(_TEXT)),
            latency_ms=_NUMBER_OR_NULL,
            idle_latency_ms=_NUMBER_OR_NULL,
            max_latency_ms=_NUMBER_OR_NULL,
            latency_terms_ms=terms,
            cost_terms=terms,
            solve=_object(
                status={"enum": ["optimal", "feasible"]},
                added_objective=_NUMBER,
                lower_bound=_NUMBER_OR_NULL,
                gap=_NUMBER_OR_NULL,
            ),
            instances=_list(
                _object(name=_TEXT, id=_TEXT, type=_TEXT, node=_TEXT, counters=counters)
            ),
            traffic=counters,
            request=_ref("Chain"),
            measurement=_object(**filed, measured_at=_TEXT, current=_FLAG)
            | {"type": ["object", "null"]},
        ),
        "Network": _object(
            nodes=_list(_object(name=_TEXT, state=state, server={"type": ["object", "null"]})),
            links=_list(
                _object(a=_TEXT, b=_TEXT, state=state, bandwidth_mbps=_NUMBER, load_mbps=_NUMBER)
            ),
            appliances=_list(
                _object(name=_TEXT, type=_TEXT, node=_TEXT, state=state, load_mbps=_NUMBER)
            ),
            hosts=_list(_object(name=_TEXT, node=_TEXT, ip=_TEXT, mac=_TEXT)),
            function_types=_list(_TEXT),
            testbed=_FLAG,
            repairing=_FLAG,
        ),
        "Problem": _object(
            type=_TEXT,
            title=_TEXT,
            status={"type": "integer"},
            detail=_TEXT,
            errors=_list(_object(place=_TEXT, cause=_TEXT)),
            reason=_TEXT,
            constraint=_TEXT,
            shortfall=_NUMBER_OR_NULL,
        ),
    }


@cache
def describe_api() -> dict[str, Any]:
    row = _ref("Row")
    named = [{"name": "name", "in": "path", "required": True, "schema": _TEXT}]
    dry_run = [{"name": "dry_run", "in": "query", "schema": _FLAG}]
    submission = {"parameters": dry_run, "requestBody": _body("Submission")}
    packet = Packet.model_json_schema()
    headers = [
        {"name": name, "in": "query", "required": name in packet["required"], "schema": schema}
        for name, schema in packet["properties"].items()
    ]
    moves = {"200": _reply("The moves, made or planned", _ref("Moves"))}
    stuck = {"202": _reply("Drained, but some chains could not leave yet", _ref("Moves"))}
    outcomes = {
        "200": _reply("A dry run's plan, or a replaced chain that is active", row),
        "201": _reply("Active: every switch has confirmed its rules", row),
        "202": _reply("Stored, and pending until a switch that it needs connects", row),
        "409": _problem("Refused, with the reason"),
        "422": _problem("Invalid, with the place and cause of each fault"),
        "502": _problem("A switch or a function failed, and the request was rolled back"),
    }
    missing = {"404": _problem("No such chain")}
    chains = _reply("The chains", _object(chains=_list(row)))
    return {
        "openapi": "3.1.0",
        "info": {"title": "sfclab controller", "version": version("sfclab")},
        "security": [{}, {"token": []}],
        "paths": {
            "/v1/chains": {
                "get": _operation("List the chains", {"200": chains}),
                "post": _operation("Place and deploy a chain", outcomes, **submission),
            },
            "/v1/chains/{name}": {
                "parameters": named,
                "get": _operation(
                    "Show a chain with counters", {"200": _reply("It", row)} | missing
                ),
                "put": _operation("Create or replace a chain", outcomes, **submission),
                "delete": _operation("Delete a chain", {"204": {"description": "Gone"}} | missing),
            },
            "/v1/chains/{name}/measurement": {
                "parameters": named,
                "put": _operation(
                    "Report a chain's latest measurement",
                    {"204": {"description": "Kept, in memory"}} | missing,
                    requestBody=_body("Reading"),
                ),
            },
            "/v1/testbed/link": {
                "put": _operation(
                    "Cut or restore a link of the testbed",
                    {"204": {"description": "Done"}, "409": _problem("This is no testbed")},
                    requestBody=_body("LinkSetting"),
                )
            },
            "/v1/layout": {
                "get": _operation(
                    "Where to draw each switch", {"200": _reply("It", _ref("Layout"))}
                )
            },
            "/v1/drained/{name}": {
                "parameters": named,
                "put": _operation("Drain a server or appliance", moves | stuck, parameters=dry_run),
                "delete": _operation("Use it again", {"204": {"description": "In service"}}),
            },
            "/v1/reoptimise": {
                "post": _operation(
                    "Move chains to better places",
                    moves,
                    parameters=dry_run,
                    requestBody=_body("Reoptimisation"),
                )
            },
            "/v1/trace": {
                "get": _operation(
                    "Follow a packet", {"200": _reply("Its way", _ref("Trace"))}, parameters=headers
                )
            },
            "/v1/discovery": {
                "get": _operation("Show the wiring found", {"200": _reply("It", _ref("Discovery"))})
            },
            "/v1/network": {
                "get": _operation("Show state and load", {"200": _reply("It", _ref("Network"))})
            },
            "/healthz": {
                "get": _operation("Liveness", {"200": _reply("Up", _object(status=_TEXT))})
            },
            "/metrics": {
                "get": _operation("Prometheus", {"200": _reply("Text", _TEXT, "text/plain")})
            },
            "/openapi.json": {"get": _operation("This document", {"200": _reply("It", _object())})},
        },
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
