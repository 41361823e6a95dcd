"""Refuses a chain that could be placed on paper, but never steered."""

from collections.abc import Sequence
from ipaddress import IPv4Address

from controller_app.functions.catalogue import Catalogue
from controller_app.openflow.headers import MOST_LISTED_PORTS, match_fields, port_combinations
from controller_app.steering.classifiers import forward_claims
from placement.model.chain import Chain
from topologies.network import Network
from topologies.reading.errors import InputError, join_place, quoted

MOST_CLASSIFIERS = 100_000


def check_deployable(network: Network, catalogue: Catalogue, chain: Chain, place: str = "") -> None:
    """Raises `InputError`."""
    chain.check_against(network, place)
    for end, node in (("source", chain.source), ("destination", chain.destination)):
        if not network.hosts_at[node]:
            cause = f"node {quoted(node)} has no host; add one to network.hosts"
            raise InputError(join_place(place, end), cause)
    _check_match(network, chain, join_place(place, "match"))
    for index, config in enumerate(catalogue.configs(network, chain, place)):
        function, at = chain.functions[index], join_place(place, "functions", index)
        if function.type in network.appliance_types or not catalogue.translates_source(function):
            continue
        if function.type in network.shared_types:
            raise InputError(
                f"{at}.type",
                f"{quoted(function.type)} rewrites headers, so its instances cannot be shared; "
                "remove it from network.shared_instances, or use `sfclab place`",
            )
        if chain.match.version == 6:
            raise InputError(f"{at}.type", "translates IPv4 only, and the chain's match is IPv6")
        for host in network.hosts if config.get("address") else ():
            if host.ip == IPv4Address(config["address"]):
                cause = f"{host.ip} is the address of host {host.name}"
                raise InputError(f"{at}.config.address", cause)


def check_all_deployable(network: Network, catalogue: Catalogue, chains: Sequence[Chain]) -> None:
    for index, chain in enumerate(chains):
        check_deployable(network, catalogue, chain, f"chains[{index}]")


def _check_match(network: Network, chain: Chain, place: str) -> None:
    claims, combinations = forward_claims(network, chain), port_combinations(chain.match)
    if not claims:
        cause = f"is IPv6, and no host at {chain.destination} has an ip6; give one, or match on dst"
        raise InputError(place, cause)
    if combinations > MOST_LISTED_PORTS and not network.masked_ports:
        raise InputError(
            place,
            f"has {combinations:,} port combinations, and OpenFlow 1.3 needs a rule for each; the "
            f"limit is {MOST_LISTED_PORTS:,}, unless you set network.masked_ports",
        )
    rules = len(claims) * len(network.hosts_at[chain.source]) * len(match_fields(claims[0].match))
    if rules > MOST_CLASSIFIERS:
        cause = f"needs {rules:,} rules at {chain.source}, and the limit is {MOST_CLASSIFIERS:,}"
        raise InputError(place, f"{cause}; match on a dst prefix, or on fewer ports")
