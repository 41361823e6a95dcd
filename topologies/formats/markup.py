"""XML, without namespaces, entities or anything fetched from elsewhere."""

from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import XMLParser

from topologies.reading.documents import MAX_DEPTH, MAX_VALUES
from topologies.reading.errors import InputError


class _Builder(TreeBuilder):
    def __init__(self, origin: str) -> None:
        super().__init__()
        self._origin, self._depth, self._elements = origin, 0, 0

    def start(self, tag: Any, attributes: Any) -> Element:
        self._depth += 1
        self._elements += 1
        if self._depth > MAX_DEPTH:
            raise InputError(self._origin, f"is nested deeper than {MAX_DEPTH} levels")
        if self._elements > MAX_VALUES:
            raise InputError(self._origin, f"holds more than {MAX_VALUES:,} elements")
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def parse_xml(text: str, origin: str) -> Element:
    parser = XMLParser(target=_Builder(origin), encoding="utf-8")
    try:
        parser.feed(text.encode(errors="replace"))
        root: Element = parser.close()
    except DefusedXmlException:
        raise InputError(origin, "declares an XML entity, and those are not expanded") from None
    except ParseError as error:
        place = f"{origin}, line {error.position[0]}, column {error.position[1] + 1}"
        raise InputError(place, f"not valid XML: {ErrorString(error.code)}") from None
    return root
