"""Figures as people write them: with a unit, a decimal comma or thousands apart."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from topologies.reading.errors import quoted

_LONGEST = 400
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BINARY = {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_BITS = {f"{p}{bit}": size for p, size in _PREFIXES.items() for bit in ("bit", "bits")}
_BYTES = {
    f"{prefix}{byte}": size
    for prefix, size in (_PREFIXES | _BINARY).items()
    for byte in ("b", "byte", "bytes")
}
_QUANTITY = re.compile(
    r"(?P<digits>[-+]?[0-9.,][0-9.,'\u2019 ]*?)"
    r"(?P<exponent>e[-+]?[0-9]{1,3})? ?(?P<unit>[^\W\d].*)?",
    re.IGNORECASE,
)
# With one mark and three digits after it, a figure could be either kind.
_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class Kind(NamedTuple):
    """What a key holds. `sizes` has each unit in lower case, in any one measure."""

    unit: str
    sizes: Mapping[str, int]
    own_size: int
    examples: str
    counts_bits: bool = False

    def factor(self, unit: str) -> Decimal | None:
        """What one `unit` comes to, or None if it is not of this kind."""
        spelt = unit.replace(" ", "")
        if self.counts_bits:  # a capital B is a byte, but MBPS is only Mbps in capitals
            spelt = re.sub(r"B(?=ps|/s|$)", "byte", spelt)
        size = self.sizes.get(spelt.casefold())
        return None if size is None else Decimal(size) / self.own_size


_SHORT_BITS = _BITS | {f"{prefix}b": size for prefix, size in _PREFIXES.items()}
_AS_BITS = {name: 8 * size for name, size in _BYTES.items() if "byte" in name} | _SHORT_BITS
_RATES = (
    {name + per: size for name, size in _AS_BITS.items() for per in ("ps", "/s", "/sec", "persec")}
    | _SHORT_BITS
    | {prefix: size for prefix, size in _PREFIXES.items() if prefix}
)
_TIMES = {
    name: size
    for prefixes, size in (
        (("n", "nano"), 1),
        (("u", "\u03bc", "micro"), 10**3),
        (("m", "milli"), 10**6),
        (("",), 10**9),
    )
    for prefix in prefixes
    for name in (f"{prefix}{second}" for second in ("s", "sec", "secs", "second", "seconds"))
} | {"min": 60 * 10**9}
_LENGTHS = {"m": 1000, "km": 10**6} | dict.fromkeys(("mi", "mile", "miles"), 1_609_344)
_SIZES = _BYTES | {prefix: size for prefix, size in (_PREFIXES | _BINARY).items() if prefix}

RATE = Kind("Mbit/s", _RATES, 10**6, "400 Mbit/s or 10Gbps", counts_bits=True)
TIME = Kind("ms", _TIMES, 10**6, "2.5 ms or 600us")
LENGTH = Kind("km", _LENGTHS, 10**6, "120 km")
PERCENT = Kind("", {"percent": 1, "1": 100}, 100, "1%")
PLAIN = Kind("", {}, 1, "2.5")

# By the last word of a key.
KINDS = {
    "mbps": RATE,
    "ms": TIME,
    "km": LENGTH,
    "s": Kind("s", _TIMES, 10**9, "10 s or 2 min"),
    "gb": Kind("GB", _SIZES, 10**9, "512MB or 8 GiB"),
    "bytes": Kind("bytes", _SIZES, 1, "1500 B"),
    "kbit": Kind("kbit", _AS_BITS, 1000, "12 kbit or 1500 B", counts_bits=True),
    "watts": Kind("W", {"w": 1, "watt": 1, "watts": 1, "kw": 1000}, 1, "240 W"),
}


class AmbiguousError(ValueError):
    """A figure such as 1,500, where nothing says which mark is the decimal one."""


def read_quantity(text: str, kind: Kind, *, unit: str = "", decimal: str | None = None) -> float:
    """In `kind`'s own unit. `unit` is that of a bare figure, and `decimal` the mark if known.

    Raises `ValueError`, whose message follows a place.
    """
    found = _split(text)
    digits = found and _plain_digits(found["digits"].strip(), decimal)
    stated = (found and found["unit"]) or unit
    factor = kind.factor(stated) if stated else Decimal(1)
    if found is None or not digits or factor is None:
        wanted = f"a number of {kind.unit}, or one with a unit such as {kind.examples}"
        raise ValueError(f"should be {wanted if kind.unit else 'a number'}, not {quoted(text)}")
    return float(Decimal(digits + (found["exponent"] or "")) * factor)


def has_unit(text: str) -> bool:
    found = _split(text)
    return bool(found and found["unit"])


def decimal_mark(text: str) -> str | None:
    """The one that a figure shows to be in use, if it does."""
    found = _split(text)
    if not found or (found["unit"] and not any(k.factor(found["unit"]) for k in KINDS.values())):
        return None
    digits = found["digits"].strip()
    marks = re.findall("[.,]", digits)
    if not marks or marks.count(marks[-1]) > 1 or _TWO_WAYS.fullmatch(digits):
        return None
    return str(marks[-1])


def _split(text: str) -> re.Match[str] | None:
    if len(text) > _LONGEST:
        return None
    return _QUANTITY.fullmatch(" ".join(unicodedata.normalize("NFKC", text).split()))


def _plain_digits(digits: str, decimal: str | None) -> str | None:
    """With a point and no grouping, or None if it is no figure."""
    if _TWO_WAYS.fullmatch(digits):
        if decimal is None:
            whole, part = re.split("[.,]", digits)
            raise AmbiguousError(
                f"{quoted(digits)} could be {whole}{part}, or {whole} and a fraction; "
                f"write {whole}{part} or {digits}0"
            )
        mark = decimal
    else:
        mark = decimal_mark(digits) or "!"
    whole, _, part = digits.partition(mark)
    grouped = r"[-+]?[0-9]{1,3}(?P<apart>[.,'\u2019 ])[0-9]{3}((?P=apart)[0-9]{3})*"
    if re.fullmatch(grouped, whole):
        whole = re.sub("[^-0-9]", "", whole)
    plain = f"{whole}.{part}"
    return plain if re.fullmatch(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)", plain) else None
