"""Declares each route once, for Flask and for the OpenAPI document, so that the two agree."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property
from importlib.metadata import version
from typing import Any

from flask import Flask, Response, request
from pydantic import BaseModel, TypeAdapter
from pydantic.json_schema import models_json_schema
from pydantic_core import to_json

from controller_app.rest.answers import Problem, Rows
from controller_app.rest.problems import PROBLEM_JSON
from topologies.reading.errors import InputError

_Handler = Callable[..., Any]
_REF = "#/components/schemas/{model}"
_VARIABLE = re.compile(r"<(?:path:)?(\w+)>")
_IN_PATH = {"in": "path", "required": True, "schema": {"type": "string"}}
_PLAIN_CONTENT = {
    str: {"text/plain": {"schema": {"type": "string"}}},
    dict: {"application/json": {"schema": {"type": "object"}}},
}


class Routes:
    def __init__(self, api: Flask) -> None:
        self._api = api
        self._paths: dict[str, dict[str, Any]] = {}
        self._models: list[type[BaseModel]] = []

    def add(
        self,
        line: str,
        answer: Any,
        statuses: Mapping[int, str],
        body: type[BaseModel] | None = None,
        query: type[BaseModel] | None = None,
    ) -> Callable[[_Handler], None]:
        """Decorates the handler of `line`, such as `GET /healthz`. Its docstring is the summary.

        The handler returns plain data, alone or in Flask's tuple with a status and headers. That
        is sent only if it fits `answer`: a model, None for 204, `str` for text, or `dict` for any
        object. `statuses` says what each means. `body` and `query` are what the handler reads.
        """
        method, rule = line.split()
        check = TypeAdapter(answer).validate_python
        operation: dict[str, Any] = {"responses": self._responses(answer, statuses)}
        if body is not None:
            operation["requestBody"] = {"required": True, "content": self._content(body)}
        if query is not None:
            operation["parameters"] = _parameters(query)
        named = [{"name": name} | _IN_PATH for name in _VARIABLE.findall(rule)]
        template = _VARIABLE.sub(r"{\1}", rule)
        path = self._paths.setdefault(template, {"parameters": named} if named else {})

        def declare(handler: _Handler) -> None:
            def checked(**variables: str) -> Any:
                if method != "GET" and query is None and request.args:
                    raise InputError("query", f"{method} takes no parameters here")
                result = handler(**variables)
                check(result[0] if isinstance(result, tuple) else result)
                if answer is Rows:  # it can be long, and pydantic writes JSON faster than Flask
                    return Response(to_json(result) + b"\n", mimetype="application/json")
                return Response(status=204) if result is None else result

            self._api.add_url_rule(rule, handler.__name__, checked, methods=[method])
            path[method.lower()] = {"summary": handler.__doc__} | operation

        return declare

    @cached_property
    def document(self) -> dict[str, Any]:
        _, found = models_json_schema([(m, "validation") for m in self._models], ref_template=_REF)
        schemas = found["$defs"]
        for name in ("Chain", "Submission"):  # a function may be given by its type alone
            functions = schemas[name]["properties"]["functions"]
            functions["items"] = {"anyOf": [{"type": "string"}, functions["items"]]}
        token = {"type": "http", "scheme": "bearer"}
        return {
            "openapi": "3.1.0",
            "info": {"title": "sfclab controller", "version": version("sfclab")},
            "security": [{}, {"token": []}],
            "paths": self._paths,
            "components": {"schemas": schemas, "securitySchemes": {"token": token}},
        }

    def _responses(self, answer: Any, statuses: Mapping[int, str]) -> dict[str, Any]:
        success = {"content": self._content(answer)} if answer else {}
        failure = {"content": self._content(Problem, PROBLEM_JSON)}
        return {
            str(status): {"description": meaning} | (success if status < 400 else failure)
            for status, meaning in statuses.items()
        } | {"default": {"description": "An error"} | failure}

    def _content(self, model: Any, media: str = "application/json") -> dict[str, Any]:
        if model in _PLAIN_CONTENT:
            return _PLAIN_CONTENT[model]
        self._models.append(model)
        return {media: {"schema": {"$ref": _REF.format(model=model.__name__)}}}


def _parameters(query: type[BaseModel]) -> list[dict[str, Any]]:
    whole = query.model_json_schema()
    return [
        {"name": name, "in": "query", "required": name in whole.get("required", ()), "schema": each}
        for name, each in whole["properties"].items()
    ]
