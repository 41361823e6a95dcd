"""Distances on the globe, and places for nodes that have none."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

Place = tuple[float, float]  # longitude and latitude, in degrees

_EARTH_RADIUS_KM = 6371
_SMOOTHINGS = 20


def great_circle_km(a: Place, b: Place) -> float:
    lon_a, lat_a, lon_b, lat_b = map(math.radians, (*a, *b))
    haversine = (
        math.sin((lat_b - lat_a) / 2) ** 2
        + math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1, math.sqrt(max(haversine, 0))))


def estimate_places(
    known: Mapping[str, Place], links: Iterable[tuple[str, str]]
) -> dict[str, Place]:
    """Each other node that some known one leads to, at the middle of its neighbours."""
    neighbours = defaultdict(list)
    for a, b in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    places, reached = dict(known), list(known)
    for node in reached:  # it grows, breadth first
        for other in neighbours[node]:
            if other not in places:
                places[other] = places[node]
                reached.append(other)
    estimated = reached[len(known) :]
    for node in estimated * _SMOOTHINGS:
        places[node] = _middle([places[other] for other in neighbours[node]])
    return {node: places[node] for node in estimated}


def _middle(places: list[Place]) -> Place:
    """By vectors, so that it holds across the date line."""
    angles = [(math.radians(lon), math.radians(lat)) for lon, lat in places]
    x = math.fsum(math.cos(lat) * math.cos(lon) for lon, lat in angles)
    y = math.fsum(math.cos(lat) * math.sin(lon) for lon, lat in angles)
    z = math.fsum(math.sin(lat) for _, lat in angles)
    lon, lat = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    return round(math.degrees(lon), 5), round(math.degrees(lat), 5)
