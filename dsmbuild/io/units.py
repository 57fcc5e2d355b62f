"""The units that heights come in."""

import math

from dsmbuild.errors import ParameterError

Z_UNITS = {
    "m": 1.0,
    "dm": 0.1,
    "cm": 0.01,
    "mm": 0.001,
    "ft": 0.3048,
    "us-ft": 1200 / 3937,
}  # in metres

_SPELLINGS = {
    "m": "metre meter metres meters",
    "dm": "decimetre decimeter decimetres decimeters",
    "cm": "centimetre centimeter centimetres centimeters",
    "mm": "millimetre millimeter millimetres millimeters",
    "ft": "foot feet internationalfoot footinternational",
    "us-ft": "usft ftus usfoot usfeet footus ussurveyfoot ussurveyfeet",
}


def known_unit(name: str | None) -> float | None:
    """In metres, from any of the names that GDAL, PROJ and Esri give it."""
    letters = "".join(filter(str.isalpha, (name or "").lower()))
    return next(
        (
            Z_UNITS[unit]
            for unit, others in _SPELLINGS.items()
            if letters in (unit, *others.split())
        ),
        None,
    )


def parse_unit(name: str) -> float:
    if (unit := known_unit(name)) is None:
        raise ParameterError(f"'{name}' is no unit of height; choose from {', '.join(Z_UNITS)}")
    return unit


def unit_name(unit: float) -> str:
    return next(
        (name for name, size in Z_UNITS.items() if math.isclose(size, unit)),
        f"units of {unit:.6g} m",
    )


def exact(unit: float) -> float:
    """WKT rounds the US survey foot, and not always alike."""
    return Z_UNITS.get(unit_name(unit), unit)
