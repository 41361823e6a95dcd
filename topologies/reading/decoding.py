"""Turns a file's bytes into text: Unicode of any kind, or a Windows code page if only one fits."""

import codecs
import os
import re
import unicodedata
from collections.abc import Callable

from topologies.reading.errors import InputError, quoted, warn

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,200}?encoding=["']([\w.-]+)""")
_SIGNS = re.compile(
    "[\xa0\xa9\xae\xb0\xb1\xb7\xd7\u2013\u2014\u2018-\u201e\u2022\u2026\u20ac\u2122]"
)
_MOST_JUDGED = 2**20


def decode(raw: bytes, origin: str, *, code_pages: bool) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and b"\0" in raw[:2]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        place = f"{origin}, line {line}"
        cause = f"byte 0x{error.object[error.start]:02x} is not {error.encoding.upper()}"
    if marked or not code_pages:
        raise InputError(place, f"{cause}; save the file as UTF-8")

    declared = _DECLARED.match(raw)
    named = os.environ.get("SFCLAB_ENCODING") or (declared and declared[1].decode())
    if named and not re.fullmatch("(?i)utf-?8", named):
        try:
            return raw.decode(named)
        except (LookupError, ValueError):
            raise InputError(place, f"{cause}, and it cannot be read as {quoted(named)}") from None
    readings = _readings(raw)
    if len(readings) == 1:
        ((name, (text, sample)),) = readings.items()
        warn(origin, f"is not UTF-8, and is read as {name}, which gives {quoted(sample)}")
        return text
    listed = " or ".join(f"{name} ({quoted(sample)})" for name, (_, sample) in readings.items())
    advice = "save the file as UTF-8, or name its code page in SFCLAB_ENCODING"
    raise InputError(place, f"{cause}{f', and it could be {listed}' if listed else ''}; {advice}")


def _readings(raw: bytes) -> dict[str, tuple[str, str]]:
    """The code pages in which every word that is not ASCII looks like a word, with the first."""
    readings = {}
    for name, is_word in _CODE_PAGES.items():
        try:
            text = raw.decode(name)
        except UnicodeDecodeError:
            continue
        pieces = re.split(r"[\x00-\x40\x5b-\x60\x7b-\x7f]+", text[:_MOST_JUDGED])
        foreign = [piece for piece in dict.fromkeys(pieces) if not piece.isascii()]
        words = [word for piece in foreign for word in _SIGNS.split(piece) if not word.isascii()]
        if foreign and all(map(is_word, words)):
            readings[name] = text, foreign[0]
    if "cp1252" in readings:  # the two share most letters, and this one is far the commoner
        readings.pop("cp1250", None)
    return readings


def _is_cased(word: str) -> bool:
    """As a word is, or words run together."""
    shape = "".join("A" if char.isupper() else "a" for char in word.replace("\xdf", ""))
    return word.isalpha() and bool(re.fullmatch(r"A*|a*(Aa+)*", shape))


def _is_latin(word: str) -> bool:
    if word == "\xb5s":
        return True
    accented = [char for char in word if not char.isascii()]
    latin = all(unicodedata.name(char, "").startswith("LATIN") for char in accented)
    return latin and _is_cased(word) and (len(accented) < len(word) or len(word) == 1)


def _is_cyrillic(word: str) -> bool:
    return bool(re.fullmatch("[\u0400-\u04ff]+", word)) and _is_cased(word)


def _is_common(code_page: str, *leads: range) -> Callable[[str], bool]:
    """Each character is of two bytes, in the rows that hold the script's everyday ones."""

    def is_word(word: str) -> bool:
        codes = (char.encode(code_page) for char in word if not char.isascii())
        return all(
            len(code) == 2
            and any(code[0] in rows for rows in leads)
            and (code[1] > 0xA0 or code_page == "cp932")
            for code in codes
        )

    return is_word


_CODE_PAGES: dict[str, Callable[[str], bool]] = {
    "cp1252": _is_latin,
    "cp1250": _is_latin,
    "cp1251": _is_cyrillic,
    "cp932": _is_common("cp932", range(0x81, 0x84), range(0x88, 0x99)),
    "gbk": _is_common("gbk", range(0xA1, 0xA4), range(0xB0, 0xD8)),
    "cp949": _is_common("cp949", range(0xA1, 0xA4), range(0xB0, 0xC9)),
}
