"""GraphML. networkx's reader would invent the node of a dangling link, and drop keys' defaults."""

from xml.etree.ElementTree import Element

from topologies.formats.source import Source
from topologies.reading.errors import InputError, warn


def read(root: Element, origin: str) -> Source:
    graphs = root.findall("graph")
    if not graphs:
        raise InputError(origin, "has no <graph>")
    if len(graphs) > 1:
        warn(origin, f"has {len(graphs)} graphs, and the first is read")
    keys = root.findall("key")
    names = {key.get("id"): key.get("attr.name") or key.get("id") or "" for key in keys}
    defaults = {
        kind: {
            names[key.get("id")]: key.findtext("default")
            for key in keys
            if key.get("for", "all") in (kind, "all") and key.findtext("default")
        }
        for kind in ("node", "edge")
    }

    def attributes(element: Element) -> dict[str, str | None]:
        found = dict(defaults[element.tag])
        for data in element.findall("data"):
            found[names.get(data.get("key"), data.get("key", ""))] = data.text
            if (geometry := data.find(".//Geometry")) is not None:  # yEd's
                found |= {axis: geometry.get(axis) for axis in "xy"}
                found["label"] = data.findtext(".//NodeLabel")
        return found

    source = Source(origin, directed=graphs[0].get("edgedefault") == "directed")
    for node in graphs[0].iter("node"):
        if node.find("graph") is None:  # else it only groups others
            source.add_node(node.get("id"), attributes(node))
    for edge in graphs[0].iter("edge"):
        source.add_edge(edge.get("source"), edge.get("target"), attributes(edge))
    return source
