"""The function types that one controller can start: the built-in ones and the operator's own."""

import json
import os
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from controller_app.functions.backends import balanced
from controller_app.functions.builtin.configs import BUILTIN_TYPES, MAX_RATE_MBPS, NatConfig
from controller_app.functions.driver import Command
from controller_app.functions.placeholders import check_placeholders, needs_port
from placement.model.chain import Chain, Function
from topologies.network import Network
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError, join_place, quoted, suggestion
from topologies.reading.schema import Name, Schema, require_version, validate

FORMAT_VERSION = 1
# A command gets its config in one environment variable, which Linux limits to 128 kB.
_MAX_CONFIG_BYTES = 100_000
# Files that are older than these built-in types may have their own of the same name.
_REPLACEABLE_TYPES = ("load-balancer",)


class Catalogue(Schema):
    """The controller's configuration file. Commands come from here and never from a request."""

    version: int = FORMAT_VERSION
    function_types: dict[Name, Command] = Field(default_factory=dict)

    @field_validator("function_types")
    @classmethod
    def _usable(cls, types: dict[str, Command]) -> dict[str, Command]:
        for name, program in types.items():
            if name in BUILTIN_TYPES and name not in _REPLACEABLE_TYPES:
                raise InputError(name, "is a built-in type; choose another name")
            check_placeholders(program, name)
        return types

    def type_names(self, network: Network) -> list[str]:
        names = [*BUILTIN_TYPES, *self.function_types, *sorted(network.appliance_types)]
        return list(dict.fromkeys(names))

    def translates_source(self, function: Function) -> bool:
        program = self.function_types.get(function.type)
        return program.translates_source if program else function.type == "nat"

    def translates_destination(self, function: Function) -> bool:
        program = self.function_types.get(function.type)
        return program.translates_destination if program else function.type == "load-balancer"

    def configs(self, network: Network, chain: Chain, place: str = "") -> list[dict[str, Any]]:
        """Each function's checked config. Raises `InputError` if one cannot be started."""
        return [
            self._config(network, chain, function, mbps, join_place(place, "functions", index))
            for index, (function, mbps) in enumerate(
                zip(chain.functions, chain.total_mbps(network), strict=False)
            )
        ]

    def _config(
        self, network: Network, chain: Chain, function: Function, mbps: float, place: str
    ) -> dict[str, Any]:
        config_place = f"{place}.config"
        if function.type in network.appliance_types:
            if function.config:
                cause = f"cannot be applied, since {quoted(function.type)} is on appliances"
                raise InputError(config_place, cause)
            return {}
        if function.type in network.shared_types:
            mbps = network.shared_types[function.type].capacity_mbps
        if function.type in self.function_types:
            if len(json.dumps(function.config)) > _MAX_CONFIG_BYTES:
                raise InputError(config_place, f"is larger than {_MAX_CONFIG_BYTES:,} bytes")
            config = function.config
            if self.translates_source(function):
                stated = validate(NatConfig, {"address": config.get("address")}, config_place)
                config = config | stated.model_dump(mode="json")
            if self.translates_destination(function):
                config = balanced(network, chain, config, config_place)
                if "port" not in config and needs_port(self.function_types[function.type]):
                    cause = f"is required, since {quoted(function.type)} uses the back ends' port"
                    raise InputError(f"{config_place}.port", cause)
            return config
        if function.type not in BUILTIN_TYPES:
            raise InputError(
                f"{place}.type",
                f"the controller cannot start the type {quoted(function.type)}"
                f"{suggestion(function.type, self.type_names(network))}",
            )
        checked = validate(BUILTIN_TYPES[function.type], function.config, config_place)
        config = checked.model_dump(mode="json", exclude_none=True)
        if function.type == "rate-limiter":
            config.setdefault("rate_mbps", min(mbps, MAX_RATE_MBPS))
        if self.translates_destination(function):
            return balanced(network, chain, config, config_place)
        return config


def load_catalogue(path: Path | None) -> Catalogue:
    if path is None:
        return Catalogue()
    data = read_document(path)
    if not isinstance(data, dict):
        raise InputError(str(path), "should be a mapping with the key `function_types`")
    require_version(data, FORMAT_VERSION)
    catalogue = validate(Catalogue, data)
    types = {name: _located(each, path.parent) for name, each in catalogue.function_types.items()}
    return catalogue.model_copy(update={"function_types": types})


def _located(program: Command, folder: Path) -> Command:
    """A relative `keep_in` starts at the file that gives it."""
    if program.keep_in is None:
        return program
    kept = os.path.abspath(folder / os.path.expanduser(program.keep_in))
    return program.model_copy(update={"keep_in": kept})
