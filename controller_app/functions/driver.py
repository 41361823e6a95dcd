"""What the controller asks of whatever starts functions on a server."""

import hashlib
import re
from typing import Annotated, Any, Literal, NamedTuple, Protocol

from pydantic import Field, model_validator

from topologies.network import Appliance
from topologies.reading.errors import InputError, quoted
from topologies.reading.schema import Amount, Name, Schema

# The names of an instance's two interfaces. The first faces the chain's source.
INSIDE, OUTSIDE = "inside", "outside"

# A `wire` passes frames on, a `routed` function has an IP stack, and a `tap` gets a copy.
Mode = Literal["wire", "routed", "tap"]
# Connection tracking needs the IP stack, so these built-in types route packets.
_ROUTED_TYPES = ("firewall", "nat", "load-balancer")


class FunctionError(RuntimeError):
    """A function could not be started, stopped or read."""


class Command(Schema):
    """How to run a type of function that an operator has added."""

    command: tuple[str, ...] = Field(min_length=1)
    ready: str | None = Field(default=None, description="Text that it prints once it forwards.")
    mode: Mode = "wire"
    translates_source: bool = Field(
        default=False, description="It rewrites the source address to `address` in its config."
    )
    translates_destination: bool = Field(
        default=False, description="It takes packets for `virtual_address` in its config."
    )
    files: dict[str, Annotated[str, Field(max_length=100_000)]] = Field(
        default_factory=dict, max_length=20, description="Text to write into its folder, by name."
    )
    keep_in: Annotated[str, Field(min_length=1)] | None = Field(
        default=None, description="Where on its server each instance's folder is made, and stays."
    )

    @model_validator(mode="after")
    def _consistent(self) -> "Command":
        for key in ("translates_source", "translates_destination"):
            if self.mode == "tap" and getattr(self, key):
                raise InputError(key, "a tap gets only a copy, and cannot translate; use `routed`")
        for name in self.files:
            if not re.fullmatch(r"\w[\w.+-]{0,99}", name, re.ASCII):
                raise InputError(
                    "files", f"{quoted(name)} should be a plain name, as nginx.conf is"
                )
        return self

    @property
    def is_bare(self) -> bool:
        """Such a command runs in the agent's working directory, where it may name files."""
        return self.mode == "wire" and not self.files and not self.keep_in


class Instance(Schema):
    """One running function, with its own two switch ports."""

    id: Annotated[str, Field(pattern=r"^[0-9a-f]{12}$")]
    node: Name
    inside_port: int
    outside_port: int
    type: Name
    config: dict[str, Any]
    symmetric: bool
    work_ms: Amount
    source_address: str | None = Field(default=None, description="Set if it rewrites the source.")
    virtual_address: str | None = Field(
        default=None, description="Set if it rewrites the destination."
    )
    program: Command | None = Field(default=None, description="Set if the type is not built in.")
    shared: bool = Field(default=False, description="Several chains may pass it.")
    appliance: Name | None = Field(default=None, description="Set if sfclab does not start it.")
    label: str | None = Field(default=None, description="Names a folder that is kept.")

    @property
    def mode(self) -> Mode:
        if self.program is not None:
            return self.program.mode
        return "routed" if self.type in _ROUTED_TYPES and not self.appliance else "wire"

    @property
    def translates(self) -> bool:
        return bool(self.source_address or self.virtual_address)

    @property
    def is_tap(self) -> bool:
        return self.mode == "tap"


def appliance_instance(appliance: Appliance) -> Instance:
    return Instance(
        id=hashlib.blake2b(appliance.name.encode(), digest_size=6).hexdigest(),
        node=appliance.node,
        inside_port=appliance.inside_port,
        outside_port=appliance.outside_port,
        type=appliance.type,
        config={},
        symmetric=False,
        work_ms=0,
        source_address=str(appliance.source_address) if appliance.source_address else None,
        shared=appliance.shared,
        appliance=appliance.name,
    )


class ServerReport(NamedTuple):
    running: set[str]  # the ids of the instances that are alive, and not hung
    warnings: dict[str, str]  # by id: what is amiss with one that runs, as words after its name
    fail_mode: str | None = None  # of the node's switch: `secure` or `standalone`, if known


class Output(NamedTuple):
    lines: list[str]
    folder: str | None  # of the instance's own files, on its server, if that is still there


class FunctionDriver(Protocol):
    """Every method raises `FunctionError` on failure."""

    def start(self, instance: Instance) -> None:
        """Return once the instance is attached and forwarding. Leave nothing behind on failure."""

    def stop(self, instance_id: str) -> None:
        """Remove the instance with its ports and processes. An unknown id is no error."""

    def report(self, node: str) -> ServerReport:
        """It answers at once, even during a `start`."""

    def counters(self, instance_id: str) -> dict[str, int]: ...

    def logs(self, instance_id: str, most_lines: int) -> Output:
        """The end of its output, also once it has failed or gone. An unknown id has none."""
