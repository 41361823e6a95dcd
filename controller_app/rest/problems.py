"""The API's errors, as RFC 9457 problem documents."""

import logging
from http import HTTPStatus
from typing import Any

from flask import request
from werkzeug.exceptions import HTTPException

from controller_app.intent.planner import AdmissionError
from controller_app.intent.reconciler import DeployError
from controller_app.intent.store import StoreError
from controller_app.rest.answers import Problem
from placement.model.result import refusal_fields
from placement.solvers.interface import SolverError
from topologies.reading.errors import InputError

_LOG = logging.getLogger(__name__)
PROBLEM_JSON = "application/problem+json"


def problem_response(error: Exception) -> tuple[dict[str, Any], int, dict[str, str]]:
    extra: dict[str, Any] = {}
    headers = {"Content-Type": PROBLEM_JSON}
    detail = str(error)
    if isinstance(error, InputError):
        status = 422
        extra = {"errors": [problem._asdict() for problem in error.problems]}
    elif isinstance(error, AdmissionError):
        status, extra = 409, refusal_fields(error.refusal)
        extra |= {"chain": error.chain} if error.chain else {}
    elif isinstance(error, DeployError):
        status, detail = 502, f"{error}; the request was rolled back"
    elif isinstance(error, StoreError):
        _LOG.error("%s", error)
        status, detail = 507, f"{error}; nothing was changed"
    elif isinstance(error, SolverError):
        _LOG.error("%s", error)
        status = 500
    elif isinstance(error, HTTPException):
        status, detail = error.code or 500, error.description or ""
        headers |= {key: value for key, value in error.get_headers() if key == "Allow"}
        if status == 401:
            headers["WWW-Authenticate"] = "Bearer"
    else:
        _LOG.error("%s %s failed", request.method, request.path, exc_info=error)
        status, detail = 500, "the controller failed; its log has the cause"
    title = HTTPStatus(status).phrase
    problem = {"type": "about:blank", "title": title, "status": status, "detail": detail} | extra
    Problem.model_validate(problem)
    return problem, status, headers
