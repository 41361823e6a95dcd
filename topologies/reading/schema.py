"""The base of every schema: frozen, strict about keys, and checked with readable errors."""

import unicodedata
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from topologies.reading.errors import InputError, Problem, join_place, quoted, suggestion
from topologies.reading.units import KINDS, PERCENT, AmbiguousError, Kind, read_quantity

# Far above any real figure, and low enough that sums and products of figures stay finite.
LARGEST_FIGURE = 1e12
# The least of a figure that others are divided by.
SMALLEST_DIVISOR = 1e-6


class SpeltFloat(float):
    """Remembers how YAML had it, so that a node named `1.10` or `1e3` keeps its name."""

    text: str

    def __new__(cls, value: float, text: str = "") -> "SpeltFloat":
        number = super().__new__(cls, value)
        number.text = text
        return number


def _as_spelt(value: object) -> object:
    return value.text if isinstance(value, SpeltFloat) else value


def _not_a_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {quoted(value)}")
    return value


def is_control(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp")


def _printable(name: str) -> str:
    """Accents are composed, so that a name typed on macOS equals the same name typed elsewhere."""
    if not name.isprintable() and any(map(is_control, name)):
        raise ValueError(f"{quoted(name)} holds a character that cannot be printed")
    return unicodedata.normalize("NFC", name)


def _as_share(value: object) -> object:
    """Mininet counts loss in per cent, so a bare figure above 1 is most likely meant that way."""
    share = value
    if isinstance(value, str):
        figure = unicodedata.normalize("NFKC", value).replace("%", " percent")
        try:
            share = read_quantity(figure, PERCENT, unit="1", decimal=None if "," in figure else ".")
        except AmbiguousError:
            raise
        except ValueError:
            share = None
    if isinstance(share, bool) or not isinstance(share, int | float) or not 0 <= share <= 1:
        raise ValueError(
            f'should be a share from 0 to 1, or text such as "1%", not {quoted(value)}'
        )
    return share


NUMBER = BeforeValidator(_not_a_bool)
ONE_OR_MORE = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
Amount = Annotated[float, Field(ge=0, le=LARGEST_FIGURE), NUMBER]
Positive = Annotated[float, Field(gt=0, le=LARGEST_FIGURE), NUMBER]
Divisor = Annotated[float, Field(ge=SMALLEST_DIVISOR, le=LARGEST_FIGURE), NUMBER]
Share = Annotated[float, BeforeValidator(_as_share)]
Name = Annotated[
    str, Field(min_length=1, max_length=200), BeforeValidator(_as_spelt), AfterValidator(_printable)
]


class Schema(BaseModel):
    """A key that ends in a unit, such as `delay_ms`, also takes text with any unit of its kind.

    A validator may raise `InputError`, whose place is then read as relative to its own.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            known = cls.model_fields
            unknown = [
                Problem(quoted(str(key)).strip('"'), f"unknown key{suggestion(str(key), known)}")
                for key in data
                if key not in known
            ]
            if unknown:
                raise InputError(*unknown[0], unknown[1:])
            for key, kind in _quantities(cls).items():
                if isinstance(data.get(key), str | list | tuple):
                    data = {**data, key: _in_units(data[key], kind, key)}
        return data


@cache
def _quantities(schema: type[BaseModel]) -> dict[str, Kind]:
    return {
        key: KINDS[key.rpartition("_")[2]]
        for key in schema.model_fields
        if key.rpartition("_")[2] in KINDS
    }


def _in_units(value: object, kind: Kind, place: str) -> object:
    """Text that is a plain figure is left to the field, as is anything deeper than one list."""
    if isinstance(value, list | tuple):
        return [
            _in_units(each, kind, join_place(place, index)) if isinstance(each, str) else each
            for index, each in enumerate(value)
        ]
    assert isinstance(value, str)
    try:
        float(value)
    except ValueError:
        try:
            return read_quantity(value, kind, decimal=None if "," in value else ".")
        except ValueError as error:
            raise InputError(place, str(error)) from None
    return value


SchemaT = TypeVar("SchemaT", bound=BaseModel)


def validate(schema: type[SchemaT], data: object, place: str = "") -> SchemaT:
    """Check `data` against `schema`, or raise `InputError` with places that start at `place`."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        problems = describe(error, place)
        raise InputError(*problems[0], problems[1:]) from None


def describe(error: ValidationError, place: str = "") -> list[Problem]:
    return [problem for detail in error.errors() for problem in _problems(dict(detail), place)]


_EXPECTED = {
    "model_type": "should be a mapping of keys to values",
    "dict_type": "should be a mapping of keys to values",
    "tuple_type": "should be a list",
    "float_type": "should be a number",
    "float_parsing": "should be a number",
    "int_type": "should be a whole number",
    "int_parsing": "should be a whole number",
    "int_from_float": "should be a whole number",
    "bool_type": "should be true or false",
    "bool_parsing": "should be true or false",
    "string_type": "should be text",
}


def _problems(detail: dict[str, Any], root: str) -> list[Problem]:
    place = join_place(root, *detail["loc"])
    context = detail.get("ctx", {})
    raised = context.get("error")
    if isinstance(raised, InputError):
        return [Problem(join_place(place, inner), cause) for inner, cause in raised.problems]
    if isinstance(raised, ValueError):
        return [Problem(place, str(raised))]
    if detail["type"] == "missing":
        return [Problem(place, "is required")]
    if detail["type"] == "too_long":
        return [Problem(place, f"has too many entries; the limit is {context['max_length']}")]
    if detail["type"] == "too_short" and context["min_length"] == 1:
        return [Problem(place, "should not be empty")]
    expected = _EXPECTED.get(detail["type"]) or detail["msg"].removeprefix("Input ")
    return [Problem(place, f"{expected[0].lower()}{expected[1:]}, not {quoted(detail['input'])}")]


def require_version(data: object, readable: int) -> None:
    """Check this before the keys, since another version's would give misleading errors."""
    version = data.get("version", readable) if isinstance(data, Mapping) else readable
    if version not in (readable, str(readable)):
        raise InputError(
            "version", f"is {quoted(version)}, and this sfclab reads version {readable}"
        )


def require_unique(names: list[str], place: str, key: str = "name") -> None:
    """Refuse the second use of a value in the list at `place`."""
    first_use: dict[str, int] = {}
    for index, name in enumerate(names):
        if first_use.setdefault(name, index) != index:
            raise InputError(
                join_place(place, index, key),
                f"{quoted(name)} is already the {key} of {join_place(place, first_use[name])}",
            )
