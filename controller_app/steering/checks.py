"""Refuses a chain that could be placed on paper, but never steered."""

from collections.abc import Sequence
from ipaddress import ip_address

from controller_app.functions.catalogue import Catalogue
from controller_app.openflow.headers import MOST_LISTED_PORTS, match_fields, port_combinations
from controller_app.openflow.rules import IPAddress
from controller_app.steering.classifiers import forward_claims
from placement.model.chain import Chain, Function
from placement.model.match import Match
from topologies.network import Network
from topologies.reading.errors import InputError, join_place, quoted

MOST_CLASSIFIERS = 100_000


def check_deployable(network: Network, catalogue: Catalogue, chain: Chain, place: str = "") -> None:
    """Raises `InputError`."""
    chain.check_against(network, place)
    sources, destination = chain.ends(network)
    for key, end in (*(("source", each) for each in sources), ("destination", destination)):
        if not end.hosts:
            cause = f"node {quoted(end.node)} has no host; add one to network.hosts"
            raise InputError(join_place(place, key), cause)
    configs, virtual_address = catalogue.configs(network, chain, place), None
    started = [
        (function, configs[index], join_place(place, "functions", index))
        for index, function in enumerate(chain.functions)
        if function.type not in network.appliance_types
    ]
    for function, config, at in started:
        if catalogue.translates_destination(function):
            if virtual_address:
                raise InputError(f"{at}.type", "only one function may translate the destination")
            _check_unshared(network, function, at)
            virtual_address = config["virtual_address"]
            _check_virtual_address(chain.match, ip_address(virtual_address), at)
    version = ip_address(virtual_address).version if virtual_address else chain.match.version
    for function, config, at in started:
        if catalogue.translates_source(function):
            _check_unshared(network, function, at)
            if version == 6:
                raise InputError(
                    f"{at}.type", "translates IPv4 only, and the chain's match is IPv6"
                )
            for host in network.hosts if config.get("address") else ():
                if ip_address(config["address"]) in host.addresses:
                    cause = f"{config['address']} is the address of host {host.name}"
                    raise InputError(f"{at}.config.address", cause)
    _check_match(network, chain, virtual_address, join_place(place, "match"))


def check_all_deployable(network: Network, catalogue: Catalogue, chains: Sequence[Chain]) -> None:
    for index, chain in enumerate(chains):
        check_deployable(network, catalogue, chain, f"chains[{index}]")


def _check_unshared(network: Network, function: Function, place: str) -> None:
    if function.type in network.shared_types:
        raise InputError(
            f"{place}.type",
            f"{quoted(function.type)} rewrites headers, so its instances cannot be shared; "
            "remove it from network.shared_instances, or use `sfclab place`",
        )


def _check_virtual_address(match: Match, address: IPAddress, place: str) -> None:
    if match.version not in (None, address.version) or (match.dst and address not in match.dst):
        cause = f"the chain's match takes no packet to {address}; leave out its dst, or widen it"
        raise InputError(f"{place}.config.virtual_address", cause)


def _check_match(network: Network, chain: Chain, virtual_address: str | None, place: str) -> None:
    claims = forward_claims(network, chain, virtual_address)
    combinations = port_combinations(chain.match)
    if not claims:
        cause = f"is IPv6, and no host at {chain.destination} has an ip6; give one, or match on dst"
        raise InputError(place, cause)
    if combinations > MOST_LISTED_PORTS and not network.masked_ports:
        raise InputError(
            place,
            f"has {combinations:,} port combinations, and OpenFlow 1.3 needs a rule for each; the "
            f"limit is {MOST_LISTED_PORTS:,}, unless you set network.masked_ports",
        )
    rules = sum(len(claim.hosts) for claim in claims) * len(match_fields(claims[0].match))
    if rules > MOST_CLASSIFIERS:
        cause = f"needs {rules:,} rules at its source, and the limit is {MOST_CLASSIFIERS:,}"
        raise InputError(place, f"{cause}; match on a dst prefix, or on fewer ports")
