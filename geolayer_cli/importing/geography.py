"""Rough coordinates of countries and cloud regions, to home people near where they live."""

from __future__ import annotations

import math
import tomllib
import zlib
from functools import cache
from importlib import resources

from geolayer.cluster.topology import DataCentre, Topology
from geolayer_cli.importing.tables import plain_name

Point = tuple[float, float]  # latitude and longitude, in degrees


@cache
def _points(table: str) -> dict[str, Point]:
    text = (resources.files(__package__) / "coordinates.toml").read_text("utf-8")
    return {plain_name(name): (point[0], point[1]) for name, point in tomllib.loads(text)[table].items()}


def point_of(dc: DataCentre) -> Point | None:
    if dc.latitude is not None and dc.longitude is not None:
        return dc.latitude, dc.longitude
    return _points("regions").get(plain_name(dc.name)) or _points("countries").get(plain_name(dc.name))


def dc_of_country(country: str, topology: Topology) -> str:
    """The nearest DC. One with no coordinates takes the countries that hash to it instead."""
    hashed = topology.dcs[zlib.crc32(country.encode()) % len(topology)]
    point = _points("countries").get(plain_name(country))
    if point is None or point_of(hashed) is None:
        return hashed.name
    located = {dc.name: own for dc in topology.dcs if (own := point_of(dc))}
    return max(located, key=lambda name: _cosine_between(point, located[name]))


def _cosine_between(a: Point, b: Point) -> float:
    """Of the angle at the Earth's centre: the larger, the nearer."""
    (north_a, east_a), (north_b, east_b) = map(math.radians, a), map(math.radians, b)
    across = math.cos(north_a) * math.cos(north_b) * math.cos(east_a - east_b)
    return math.sin(north_a) * math.sin(north_b) + across
