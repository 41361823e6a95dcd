"""Generated requests, valid and not, against the API's own description."""

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from controller_app.rest.api import create_api
from tests.controller_app.fakes import FakeNetwork
from tests.samples import appliance, chain, dual_stack, ring


@pytest.fixture(scope="module")
def description():
    net = FakeNetwork(ring(hosts=dual_stack(), appliances=[appliance("box", "B")]))
    net.submit(chain(functions=["dpi", "firewall"]))
    return schemathesis.openapi.from_wsgi("/openapi.json", create_api(net.controller))


def paths():
    api = create_api(FakeNetwork(ring(), connect=False).controller)
    return api.test_client().get("/openapi.json").json["paths"]


def known(case):
    """Random names would nearly always be refused before anything else is looked at."""
    body, query = case.body, case.query or {}
    if isinstance(body, dict) and "max_moves" in body:
        body["iterations"] = 1
    if isinstance(body, dict) and isinstance(body.get("functions"), list) and len(str(body)) % 4:
        body |= {
            "source": "A",
            "destination": "C",
            "name": (case.path_parameters or body).get("name"),
        }
        for index, function in enumerate(body["functions"]):
            known = {"type": ("firewall", "dpi", "nat", "ids")[index % 4], "config": {}}
            body["functions"][index] = (function if isinstance(function, dict) else {}) | known
    if "host" in query and len(str(query)) % 4:
        query |= {"host": "h1", "dst": "h3"}
    if "drained" in case.path and len(str(case.path_parameters)) % 2:
        case.path_parameters["name"] = "B"
    return case


@pytest.mark.parametrize(
    ("path", "method"),
    [(path, key) for path, item in paths().items() for key in item if key != "parameters"],
)
def test_no_request_gets_a_server_error_or_an_undescribed_answer(description, path, method):
    operation = description[path][method.upper()]
    valid = operation.as_strategy()
    has_input = method in ("post", "put") or "trace" in path
    invalid = operation.as_strategy(generation_mode=GenerationMode.NEGATIVE) if has_input else valid

    @settings(
        max_examples=60,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(valid | invalid)
    def check(case):
        known(case).call_and_validate(checks=[not_a_server_error, response_schema_conformance])

    check()
