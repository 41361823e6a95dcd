"""The controller and the agent over real sockets on loopback. No switch or root is needed."""

import json
import os
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from controller_app.functions.agent import remote_drivers, serve_agent
from controller_app.functions.driver import FunctionError
from controller_app.transport.address import Address, parse_address
from controller_app.transport.listening import listen
from controller_app.transport.tls import client_context, server_context
from sfclab import generate, load_scenario
from sfclab.client import Client
from tests.controller_app.fakes import FakeDriver
from tests.samples import certificates, chain, ring, serving, sfclab, write

HELLO, ECHO_REQUEST, ECHO_REPLY = 0, 2, 3


def echoes(connection):
    connection.settimeout(20)
    connection.sendall(
        struct.pack("!BBHI", 4, HELLO, 8, 1) + struct.pack("!BBHI", 4, ECHO_REQUEST, 8, 77)
    )
    with connection.makefile("rb") as stream:
        while header := stream.read(8):
            _, kind, length, xid = struct.unpack("!BBHI", header)
            stream.read(length - 8)
            if (kind, xid) == (ECHO_REPLY, 77):
                return True
    return False


@pytest.mark.parametrize("framework", ["os-ken", pytest.param("ryu", marks=pytest.mark.ryu)])
def test_echoes_and_reads_are_answered_during_a_long_solve(tmp_path, framework):
    document = generate("khoshkholghi", chains=1, functions=4)
    request = document["chains"][0]
    request["functions"] = ["monitor"] * 4
    options = ["--solver", "pso", "--iterations", 10**9, "--time-limit", 5, "--no-chains"]
    path = write(tmp_path / "s.json", document)
    with (
        ThreadPoolExecutor() as pool,
        serving(path, "--framework", framework, *options) as (_, addresses),
    ):
        client, rounds = Client(f"http://{addresses['api']}"), 0
        adding = pool.submit(client.add, request)
        while not adding.done():
            with socket.create_connection(parse_address(addresses["openflow"], "")) as connection:
                assert echoes(connection)
            rounds += client.chains() == []
        assert adding.result()["state"] == "pending"
        assert rounds > 10  # a stalled controller would allow only the few before the solve


@pytest.mark.parametrize("framework", ["os-ken", pytest.param("ryu", marks=pytest.mark.ryu)])
def test_tls_for_the_api_and_for_switches_with_a_certificate(tmp_path, framework):
    certificates(tmp_path)
    many = [chain(f"c{n}", priority=n, bandwidth_mbps=1, functions=[]) for n in range(200)]
    path = write(tmp_path / "s.json", ring() | {"chains": many})
    options = ["--framework", framework, "--openflow-ca", "ca.pem"]
    for side in ("api", "openflow"):
        options += [f"--{side}-cert", "server.pem", f"--{side}-key", "server.key"]
    with (
        serving(path, *options, cwd=tmp_path) as (_, addresses),
        socket.create_connection(parse_address(addresses["api"], "")),  # never shakes hands
    ):

        def listing(scheme, ca):
            environment = os.environ | {"SFCLAB_CA": str(tmp_path / ca)}
            return sfclab(
                "chain",
                "list",
                "--json",
                "--api",
                f"{scheme}://{addresses['api']}",
                env=environment,
            )

        assert len(json.loads(listing("https", "ca.pem").stdout)["chains"]) == 200
        assert "no TLS that can be trusted" in listing("https", "other.pem").stderr
        assert listing("http", "ca.pem").returncode == 3

        def admitted(name):
            context = client_context(tmp_path / "ca.pem", "")
            context.load_cert_chain(tmp_path / f"{name}.pem", tmp_path / f"{name}.key")
            plain = socket.create_connection(parse_address(addresses["openflow"], ""))
            try:
                with context.wrap_socket(plain, server_hostname="127.0.0.1") as secured:
                    return echoes(secured)
            except OSError:
                return False

        assert (admitted("switch"), admitted("other")) == (True, False)


STOPPING = """
import sys
from controller_app.openflow.preparation import prepare_framework
prepare_framework(sys.argv[1])
import socket, time
from controller_app.transport.address import ANY_LOOPBACK_PORT as free
from controller_app.service import ServiceSettings, running
with running(ServiceSettings(sys.argv[2], free, free)) as service:
    time.sleep(0.1)
same_numbers = [socket.socket() for _ in range(20)]
for _ in range(100):
    time.sleep(0.1)
    if socket.socket().connect_ex(service.api):
        sys.exit()
sys.exit("it still listens")
"""


@pytest.mark.parametrize("framework", ["os-ken", pytest.param("ryu", marks=pytest.mark.ryu)])
def test_a_controller_stops_listening_without_a_complaint(tmp_path, framework):
    argv = [sys.executable, "-c", STOPPING, framework, write(tmp_path / "s.json", ring())]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")


def test_an_agent_answers_only_the_right_token_and_proves_who_it_is(tmp_path):
    certificates(tmp_path)
    tls = server_context(tmp_path / "server.pem", tmp_path / "server.key", None, "")
    with listen(Address("127.0.0.1", 0), "") as listener:
        serve_agent(FakeDriver(), listener, "secret", tls)

        def ask(token, ca="ca.pem", scheme="tls"):
            nodes = [{"name": "A", "agent": f"{scheme}://{Address.of(listener)}"}]
            network = load_scenario({"network": {"nodes": nodes}}).network
            return remote_drivers(network, token, lambda: client_context(tmp_path / ca, ""))[
                "A"
            ].counters("x")

        assert ask("secret") == {"packets_in": 7}
        for arguments, words in (
            ([None], "wants another SFCLAB_AGENT_TOKEN"),
            (["secre"], "wants another SFCLAB_AGENT_TOKEN"),
            (["secret", "other.pem"], "CERTIFICATE_VERIFY_FAILED"),
            (["secret", "ca.pem", "tcp"], "does not answer"),
        ):
            with pytest.raises(FunctionError, match=words):
                ask(*arguments)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["agent", "--bridge", "br0", "--listen", "192.0.2.1:1"], "set SFCLAB_AGENT_TOKEN"),
        (["serve", "s.json", "--framework", "ryo"], 'did you mean "ryu"'),
        (["serve", "s.json", "--api-cert", "s.json"], "must match, and be PEM"),
        (["serve", "s.json", "--openflow-ca", "s.json"], "give a certificate too"),
        (["serve", "s.json", "--watch", "-1"], "--watch: should be 0, or from"),
        (["measure", "s.json", "--run", "ssh {host}"], "--api: goes with --run"),
        (["measure", "s.json", "--api", ":1", "--run", "ssh h1"], "should name the host"),
    ],
)
def test_bad_usage_is_status_2(refused, tmp_path, arguments, words):
    write(tmp_path / "s.json", ring())
    refused(tmp_path, arguments, words)


def test_a_host_s_name_never_becomes_an_option_or_a_command(tmp_path):
    hosts = [{"name": "-oProxyCommand=touch x", "node": "A"}, {"name": "h", "node": "C"}]
    path = write(tmp_path / "s.json", ring(hosts=hosts) | {"chains": [chain()]})
    with serving(path, "--no-chains", stderr=subprocess.DEVNULL) as (_, addresses):
        done = sfclab(
            "measure", path, "--api", addresses["api"], "--run", "echo {host}", cwd=tmp_path
        )
        assert (done.returncode, "cannot be part of a command" in done.stderr) == (2, True)
        assert Client(f"http://{addresses['api']}").chains() == []
