"""A CSV file with a row for each link."""

import unicodedata

from topologies.formats.interpretation import LINK_ROLES
from topologies.formats.source import Source
from topologies.reading.errors import InputError, Tally, warn
from topologies.reading.headings import Role, Vocabulary
from topologies.reading.tables import Table
from topologies.topology import tidy

_COLUMNS = Vocabulary(
    {
        "source": Role("source src from a u node1 nodea sourcenode fromnode start head"),
        "target": Role("target dst dest destination to b v node2 nodeb targetnode tonode end tail"),
        **LINK_ROLES,
    }
)


def read(table: Table) -> Source:
    source = Source(table.origin)
    if _is_bare(table):
        warn(table.origin, "has no headings, so its two columns are read as source and target")
        table = Table(table.origin, [(0, ["source", "target"]), *table.rows], table.delimiter)
    for record in table.records(_COLUMNS, required=("source", "target")):
        ends = tidy(record.values.pop("source")), tidy(record.values.pop("target"))
        for end in ends:
            if end not in source.nodes:
                source.add_node(end, {})
        source.add_edge(*ends, record.values, record.place)
    if not source.edges:
        raise InputError(table.origin, "has headings, but no links")
    # A row that misspells a name makes a new node, and nothing else would show it.
    spellings, tally = dict[str, str](), Tally(table.origin)
    for name in source.nodes:
        first = spellings.setdefault(
            unicodedata.normalize("NFKC", name).casefold().rstrip("."), name
        )
        if first != name:
            tally.add(
                "names that are spelt almost alike are different nodes", f"{first} and {name}"
            )
    tally.report()
    # A list that has every link once each way is of directions, and not of parallel links.
    pairs = {(edge.a, edge.b) for edge in source.edges}
    source.directed = len(pairs) == len(source.edges) > 2 and all((b, a) in pairs for a, b in pairs)
    return source


def _is_bare(table: Table) -> bool:
    """Two columns, and a first row that is a link, even if its nodes are named A and B."""
    (_, first), *rest = table.rows
    if any(len(row) != 2 or not all(row) for _, row in table.rows):
        return False
    used_again = any(cell in row for cell in first for _, row in rest)
    return used_again or not table.is_heading(_COLUMNS, first, ("source", "target"))
