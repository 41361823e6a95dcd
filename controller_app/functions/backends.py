"""Checks the virtual address and the back ends of a function that translates the destination."""

from ipaddress import IPv4Address, ip_address
from typing import Annotated, Any

from pydantic import RootModel

from controller_app.functions.builtin.configs import MAX_BACKENDS, LoadBalancerConfig
from placement.model.chain import Chain
from placement.model.ends import End, Ends
from topologies.addresses import unicast
from topologies.network import Host, Network
from topologies.reading.errors import InputError, join_place, quoted, suggestion
from topologies.reading.schema import validate


class _Backend(RootModel[Annotated[IPv4Address, unicast("a back end")]]):
    pass


def balanced(network: Network, chain: Chain, config: dict[str, Any], place: str) -> dict[str, Any]:
    """`config` with its `backends` as addresses. Keys of a custom type's own are left alone."""
    known = {key: config[key] for key in LoadBalancerConfig.model_fields if key in config}
    stated, ends = validate(LoadBalancerConfig, known, place), chain.ends(network)
    virtual = stated.virtual_address
    if owner := _owner(network, virtual):
        cause = f"{virtual} is the address of host {owner.name}; choose a free one"
        raise InputError(join_place(place, "virtual_address"), cause)
    if config.get("address") == str(virtual):
        raise InputError(join_place(place, "address"), f"{virtual} is its virtual_address too")
    place = join_place(place, "backends")
    backends = [] if stated.backends else _every_host(ends, place)
    for index, name in enumerate(stated.backends or ()):
        at = join_place(place, index)
        address = _backend(network, ends.destination, name, at)
        if address == virtual or address in backends:
            cause = "is the virtual address" if address == virtual else "is listed twice"
            raise InputError(at, f"{address} {cause}")
        backends.append(address)
    own = {key: value for key, value in config.items() if key not in known}
    checked = stated.model_dump(mode="json", exclude_none=True)
    return own | checked | {"backends": list(map(str, backends))}


def _every_host(ends: Ends, place: str) -> list[IPv4Address]:
    """At the destination, but for those that the chain names as its sources."""
    named = {source.name for source in ends.sources if source.is_host}
    hosts = [host for host in ends.destination.hosts if host.name not in named]
    if not 0 < len(hosts) <= MAX_BACKENDS:
        count = f"more than {MAX_BACKENDS} hosts" if hosts else "no host to serve"
        raise InputError(place, f"is required, since {ends.destination.name} has {count}")
    return [_fixed_address(host, place) for host in hosts]


def _backend(network: Network, destination: End, name: str, place: str) -> IPv4Address:
    if host := network.host_named.get(name):
        _require_at(destination, host, place)
        return _fixed_address(host, place)
    try:
        address = ip_address(name)
    except ValueError:
        advice = suggestion(name, [host.name for host in destination.hosts])
        raise InputError(place, f"{quoted(name)} is no host and no address{advice}") from None
    if not isinstance(address, IPv4Address):
        raise InputError(place, f"{address} is IPv6, and only IPv4 is translated")
    validate(_Backend, address, place)
    if owner := _owner(network, address):
        _require_at(destination, owner, place)
    elif not any(address in prefix for host in destination.hosts for prefix in host.routes):
        cause = f"{address} is no host's address at {destination.name}, nor behind its routes"
        raise InputError(place, cause)
    return address


def _require_at(destination: End, host: Host, place: str) -> None:
    if host not in destination.hosts:
        cause = f"host {host.name} is not at the chain's destination, {destination.name}"
        raise InputError(place, cause)


def _fixed_address(host: Host, place: str) -> IPv4Address:
    if host.ip is None:
        cause = f"host {host.name} has no fixed address; give it an ip, or list other back ends"
        raise InputError(place, cause)
    return host.ip


def _owner(network: Network, address: IPv4Address) -> Host | None:
    return next((host for host in network.hosts if address in host.addresses), None)
