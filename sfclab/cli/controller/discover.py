"""`sfclab discover`."""

import sys
import threading
from typing import Annotated

import typer

from controller_app.openflow.preparation import prepare_framework
from controller_app.transport.address import DEFAULT_OPENFLOW, Address, parse_address
from controller_app.transport.listening import listen
from sfclab.cli.exits import REFUSED, complain
from sfclab.cli.options import (
    AsJson,
    Framework,
    OpenFlow,
    OpenFlowCa,
    OpenFlowCert,
    OpenFlowKey,
    api_client,
)
from sfclab.cli.tables import print_json, print_table, print_warnings
from sfclab.report.figures import figure
from topologies.reading.errors import InputError


def discover(
    api: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Ask this controller how the wiring differs from its file."
        ),
    ] = None,
    openflow: OpenFlow = DEFAULT_OPENFLOW,
    duration: Annotated[
        float, typer.Option(metavar="S", help="Seconds to listen for switches, links and hosts.")
    ] = 20.0,
    framework: Framework = "os-ken",
    openflow_cert: OpenFlowCert = None,
    openflow_key: OpenFlowKey = None,
    openflow_ca: OpenFlowCa = None,
    as_json: AsJson = False,
) -> None:
    """Find a network's switches, links, delays and hosts, and print a first lab file.

    Without --api it takes the controller's place for a while. Hosts are found by their ARP, so
    have each one ping something meanwhile.
    """
    if api is not None:
        _compare(api, as_json)
        return
    if not 0 < duration <= 3600:
        raise InputError("--duration", f"should be above 0 and at most an hour, not {duration:g} s")
    prepare_framework(framework)
    from controller_app.discovery.explorer import Explorer
    from controller_app.openflow.events import serve_openflow
    from controller_app.transport.tls import server_context
    from topologies.reading.yaml_dialect import dump_yaml

    tls = server_context(openflow_cert, openflow_key, openflow_ca, "--openflow-cert")
    explorer = Explorer()
    with listen(parse_address(openflow, "--openflow"), "--openflow") as listener:
        where = Address.of(listener)
        print(
            f"Listening on {where} for {duration:g} s. Have each host ping something.",
            file=sys.stderr,
        )
        threading.Thread(target=serve_openflow, args=(explorer, listener, tls), daemon=True).start()
        explorer.explore(duration)
    draft, notes = explorer.draft()
    if not draft["network"]["nodes"]:
        complain(f"no switch connected to {where}; point the switches at it, with OpenFlow 1.3")
        raise typer.Exit(REFUSED)
    print_json(draft) if as_json else print(dump_yaml(draft), end="")
    counts = ", ".join(f"{len(listed)} {kind}" for kind, listed in draft["network"].items())
    print(f"Found {counts}", *(f"note: {note}" for note in notes), sep="\n", file=sys.stderr)
    if duplicates := explorer.duplicates():
        print(*(f"warning: {each}" for each in duplicates), sep="\n", file=sys.stderr)
        complain("the draft lacks a switch; give each its own datapath id, and discover again")
        raise typer.Exit(REFUSED)


def _compare(api: str, as_json: bool) -> None:
    found = api_client(api).discovery()
    differences, warnings = found["differences"], found.get("warnings", [])
    if as_json:
        print_json(found)
    else:
        print_table(
            ["node", "port>", "node", "port>", "delay ms>"],
            [
                [*(link[key] for key in ("a", "a_port", "b", "b_port")), figure(link["delay_ms"])]
                for link in found["links"]
            ],
        )
        same = "The cables match the file, but:" if warnings else "Nothing differs from the file."
        print("", *differences or [same], sep="\n")
        print_warnings(warnings)
        for link in found.get("unprotected", ()):
            print("unprotected: link {a} - {b}: {reason}".format(**link))
    if differences or warnings:
        raise typer.Exit(REFUSED)
