"""Read a length from an attribute, as people write one."""

import math
import re
from typing import Any

from dsmbuild.io.units import Z_UNITS, known_unit

#: This matches a number with a decimal point or comma, and then an optional unit: "12,5 m".
NUMBER_WITH_UNIT = re.compile(r"([-+]?(?:\d+[.,]?\d*|\.\d+))\s*([a-z][a-z -]*)?\.?")
#: This matches feet, and then optional inches: 7'6".
FEET_AND_INCHES = re.compile(r"""(\d+\.?\d*)\s*['′]\s*(?:(\d+\.?\d*)\s*(?:["″]|'')?)?""")


def parse_length(value: Any) -> float | None:
    """Return a length in metres, or None if the value is not a length.

    Examples
    --------
    >>> [parse_length(value) for value in (12, "12.5 m", "12,5", "40 ft", "7'6\\"", "tall")]
    [12.0, 12.5, 12.5, 12.192, 2.286, None]
    """
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if math.isfinite(value) else None
    text = str(value).strip().lower()
    if match := FEET_AND_INCHES.fullmatch(text):
        feet, inches = match.groups(default="0")
        return round((float(feet) + float(inches) / 12) * Z_UNITS["ft"], 3)
    if match := NUMBER_WITH_UNIT.fullmatch(text):
        number, unit_text = match.groups(default="m")
        unit = known_unit(unit_text)
        # The comma in "5,280 ft" may be a decimal mark, or may separate the thousands.
        is_ambiguous = re.search(r",\d{3}$", number)
        if unit and not is_ambiguous:
            return round(float(number.replace(",", ".")) * unit, 3)
    return None
