"""What the catalogue makes of a type's definition, and of a request's `config`."""

from pathlib import Path

import pytest

from controller_app.functions.catalogue import Catalogue, load_catalogue
from controller_app.functions.driver import Instance
from controller_app.functions.placeholders import filled, values_of
from placement.model.chain import Chain
from sfclab import load_scenario
from tests.samples import chain, ring, write
from topologies.reading.errors import InputError
from topologies.reading.schema import validate

HOSTS = [
    {"name": "client", "node": "A", "ip": "10.0.0.1", "dhcp_server": True},
    {"name": "web1", "node": "C", "ip": ["10.0.0.2", "10.0.1.2"]},
    {"name": "web2", "node": "C", "ip": "10.0.0.3", "routes": ["10.9.0.0/16", "192.0.0.0/2"]},
    {"name": "laptop", "node": "D"},
]
PROXY = {"command": ["proxy"], "mode": "routed", "translates_destination": True}
VIRTUAL = {"virtual_address": "10.0.0.100"}


def catalogue(**types):
    return validate(Catalogue, {"function_types": types})


def checked(kind, config, types=None, **keys):
    scenario = ring()
    scenario["network"]["hosts"] = HOSTS
    request = validate(Chain, chain(functions=[{"type": kind, "config": config}], **keys))
    known = catalogue(**types or {"proxy": PROXY})
    return known.configs(load_scenario(scenario).network, request)[0]


@pytest.mark.parametrize("kind", ["load-balancer", "proxy"])
@pytest.mark.parametrize(
    ("given", "keys", "backends"),
    [
        (None, {}, ["10.0.0.2", "10.0.0.3"]),
        (None, {"destination": "web2"}, ["10.0.0.3"]),
        (None, {"source": "web1"}, ["10.0.0.3"]),
        ("web2", {}, ["10.0.0.3"]),
        (["web2", "10.0.1.2", "10.9.8.7"], {}, ["10.0.0.3", "10.0.1.2", "10.9.8.7"]),
    ],
)
def test_back_ends_become_addresses(kind, given, keys, backends):
    config = VIRTUAL | {"backends": given, "port": "8080"}
    assert checked(kind, config, **keys) == VIRTUAL | {"backends": backends, "port": 8080}


@pytest.mark.parametrize("kind", ["load-balancer", "proxy"])
@pytest.mark.parametrize(
    ("config", "keys", "words"),
    [
        ({"virtual_address": None}, {}, "virtual_address: should be an IPv4 address, not null"),
        ({"virtual_address": "fd00::1"}, {}, "virtual_address: .* only IPv4 is translated"),
        ({"virtual_address": "10.0.1.2"}, {}, "virtual_address: .* of host web1"),
        ({"backends": []}, {}, "backends: should not be empty"),
        ({"backends": ["wbe1"]}, {}, r'backends\[0\]: "wbe1" is no host .* mean "web1"'),
        ({"backends": ["client"]}, {}, r"backends\[0\]: host client is not at .* destination, C"),
        ({"backends": ["10.0.0.1"]}, {}, r"backends\[0\]: host client is not at"),
        ({"backends": ["10.8.0.1"]}, {}, r"backends\[0\]: 10.8.0.1 is no host's address at C"),
        ({"backends": ["224.0.0.1"]}, {}, r"backends\[0\]: 224.0.0.1 cannot be a back end"),
        ({"backends": ["fd00::1"]}, {}, r"backends\[0\]: fd00::1 is IPv6"),
        ({"backends": ["web1", "10.0.0.2"]}, {}, r"backends\[1\]: 10.0.0.2 is listed twice"),
        ({}, {"destination": "D"}, "backends: host laptop has no fixed address"),
        ({"port": "80\nlisten evil"}, {}, "port: should be a whole number"),
    ],
)
def test_a_bad_virtual_address_or_back_end_is_named(kind, config, keys, words):
    with pytest.raises(InputError, match=rf"^functions\[0\].config.{words}"):
        checked(kind, VIRTUAL | config, **keys)


def test_an_operator_s_own_load_balancer_outranks_the_built_in_one():
    own = {"load-balancer": {"command": ["balance"]}}
    assert checked("load-balancer", {"pool": 3}, own) == {"pool": 3}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"mode": "tap"}, "translates_destination: a tap gets only a copy"),
        ({"mode": "router"}, "mode: should be 'wire', 'routed' or 'tap'"),
        ({"files": {"../passwd": ""}}, 'files: "../passwd" should be a plain name'),
        ({"files": {"a": "${SFCLAB_BACKENDS}"}}, 'files.a: no placeholder .* "SFCLAB_BACKEND"'),
        ({"command": ["x", "${SFCLAB_ADDRESS}"]}, r"command\[1\]: .* needs `translates_source"),
        ({"keep_in": ""}, "keep_in: "),
    ],
)
def test_a_senseless_type_is_refused(keys, words):
    with pytest.raises(InputError, match=f"^function_types.proxy.{words}"):
        catalogue(proxy=PROXY | keys)


def test_a_type_that_uses_the_port_requires_it():
    with pytest.raises(InputError, match=r"config\.port: is required"):
        checked("proxy", VIRTUAL, {"proxy": PROXY | {"files": {"a": "${SFCLAB_PORT}"}}})


def test_a_folder_to_keep_starts_at_its_file(tmp_path):
    types = {"function_types": {"proxy": PROXY | {"keep_in": "kept"}}}
    loaded = load_catalogue(write(tmp_path / "types.json", types))
    assert loaded.function_types["proxy"].keep_in == str(tmp_path / "kept")


def placeholders(**config):
    ports = {"inside_port": 1, "outside_port": 2, "symmetric": True, "work_ms": 0}
    instance = Instance(
        id="0" * 12, node="B", type="p", config=VIRTUAL | config, **VIRTUAL, **ports
    )
    return values_of(instance, Path("/f"))


def test_only_placeholders_are_filled_and_back_ends_repeat_their_line():
    values = placeholders(backends=["10.0.0.2", "10.0.0.3"], port=80, more="${SFCLAB_FOLDER}")
    same = "{a} $b ${c} $SFCLAB_FOLDER ${SFCLAB_CONFIG} ${SFCLAB_INSIDE}"
    texts = [same, "${SFCLAB_FOLDER}/x", "to ${SFCLAB_BACKEND}:${SFCLAB_PORT}"]
    assert filled(texts, values) == [same, "/f/x", "to 10.0.0.2:80", "to 10.0.0.3:80"]


@pytest.mark.parametrize("config", [{"backends": ["10.0.0.2; include x"]}, {"port": "80 check"}])
def test_an_agent_checks_the_values_again(config):
    with pytest.raises(ValueError, match=r"include x|80 check"):
        placeholders(**{"backends": ["10.0.0.2"]} | config)
