"""`network.mininet`, as written."""

from ipaddress import IPv4Interface
from typing import Annotated

from pydantic import AfterValidator, Field

from topologies.reading.errors import quoted, suggestion
from topologies.reading.schema import ONE_OR_MORE, Schema
from topologies.reading.units import PLAIN, TIME, read_quantity

_LINKS = ("default", "tc", "tcu", "ovs")
_FIGURES = {"bw": PLAIN, "delay": TIME, "jitter": TIME, "loss": PLAIN, "max_queue_size": PLAIN}
_OTHER_LINK_OPTIONS = (
    *("gro", "disable_gro", "txo", "rxo", "fast", "speedup"),
    *("use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red"),
)


def _argument(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{quoted(text)} holds a character that cannot be printed")
    return text


def _arguments(text: str) -> str:
    return ",".join(part.strip() for part in text.split(","))


def _ipbase(text: str) -> str:
    try:
        IPv4Interface(text)
        is_prefix = text.partition("/")[2].isdigit() or "/" not in text
    except ValueError:
        is_prefix = False
    if not is_prefix:
        raise ValueError(f"should be a prefix such as 10.0.0.0/8, not {quoted(text)}")
    return text


def _link_class(text: str) -> str:
    name, *options = text.split(",")
    if name not in _LINKS:
        raise ValueError(f"no kind of link {quoted(name)}{suggestion(name, _LINKS)}")
    for key, equals, value in (option.partition("=") for option in options):
        if not equals:
            raise ValueError(f"{quoted(key)} should be KEY=VALUE, as in tc,bw=10,delay=5ms")
        if key not in (known := [*_FIGURES, *_OTHER_LINK_OPTIONS]):
            raise ValueError(f"Mininet's links have no {quoted(key)}{suggestion(key, known)}")
        try:
            if key in _FIGURES and read_quantity(value, _FIGURES[key], decimal=".") < 0:
                raise ValueError("should not be negative")
        except ValueError as error:
            raise ValueError(f"{key} {error}") from None
    return text


_Argument = Annotated[str, Field(min_length=1, max_length=4096), AfterValidator(_argument)]


class MininetSpec(Schema):
    """The options of `mn` that have these names."""

    custom: Annotated[tuple[_Argument, ...], ONE_OR_MORE] = ()
    topo: Annotated[_Argument, AfterValidator(_arguments)] = "minimal"
    ipbase: Annotated[str, AfterValidator(_ipbase)] = "10.0.0.0/8"
    link: Annotated[_Argument, AfterValidator(_arguments), AfterValidator(_link_class)] = "default"
