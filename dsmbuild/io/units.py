"""Parse, name and compare units of length. A unit is given by its size in metres."""

import math

from dsmbuild.errors import ParameterError

#: The size in metres of each unit that heights come in.
Z_UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "us-ft": 1200 / 3937}
#: The names that GDAL, PROJ and Esri give each unit, reduced to their letters in lower case.
UNIT_SPELLINGS = {
    "m": ("m", "metre", "meter", "metres", "meters"),
    "dm": ("dm", "decimetre", "decimeter", "decimetres", "decimeters"),
    "cm": ("cm", "centimetre", "centimeter", "centimetres", "centimeters"),
    "mm": ("mm", "millimetre", "millimeter", "millimetres", "millimeters"),
    "ft": ("ft", "foot", "feet", "internationalfoot", "footinternational"),
    "us-ft": ("usft", "ftus", "usfoot", "usfeet", "footus", "ussurveyfoot", "ussurveyfeet"),
}
#: Units that differ by at most this many metres count as one, as the two kinds of foot do.
MAX_UNIT_DIFFERENCE = 1e-3


def known_unit(name: str | None) -> float | None:
    """Return the size of a unit in metres, or None if its name is unknown."""
    letters = "".join(filter(str.isalpha, (name or "").lower()))
    for short_name, spellings in UNIT_SPELLINGS.items():
        if letters in spellings:
            return Z_UNITS[short_name]
    return None


def parse_unit(name: str) -> float:
    """Return the size in metres of a unit that the user names, or raise `ParameterError`."""
    unit = known_unit(name)
    if unit is None:
        raise ParameterError(f"'{name}' is no unit of height; choose from {', '.join(Z_UNITS)}")
    return unit


def unit_name(unit: float) -> str:
    """Return the short name of a unit, or a description if it has none."""
    for name, size in Z_UNITS.items():
        if math.isclose(size, unit):
            return name
    return f"units of {unit:.6g} m"


def exact_unit(unit: float) -> float:
    """Return the exact size of a known unit, since WKT rounds the US survey foot in many ways."""
    return Z_UNITS.get(unit_name(unit), unit)


def units_differ(first: float, second: float) -> bool:
    """Return whether two units differ by more than the two kinds of foot do."""
    return abs(first - second) > MAX_UNIT_DIFFERENCE


def is_storage_unit(unit: float) -> bool:
    """Return whether a unit is finer than a foot, and so serves only to store heights."""
    return unit < Z_UNITS["ft"]
