"""Read a length from an attribute, as people write one."""

import math
import re
from typing import Any

from dsmbuild.io.units import Z_UNITS, known_unit

NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)"
WITH_UNIT = re.compile(rf"({NUMBER})\s*([a-z][a-z -]*)?\.?")
FEET_AND_INCHES = re.compile(r"""(\d+\.?\d*)\s*['′]\s*(?:(\d+\.?\d*)\s*(?:["″]|'')?)?""")


def parse_length(value: Any) -> float | None:
    """Return a length in metres, or None if the value is none.

    Examples
    --------
    >>> [parse_length(value) for value in (12, "12.5 m", "12,5", "40 ft", "7'6\\"", "tall")]
    [12.0, 12.5, 12.5, 12.192, 2.286, None]
    """
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if math.isfinite(value) else None
    text = str(value).strip().lower()
    if found := FEET_AND_INCHES.fullmatch(text):
        return round((float(found[1]) + float(found[2] or 0) / 12) * Z_UNITS["ft"], 3)
    if (found := WITH_UNIT.fullmatch(text)) and (unit := known_unit(found[2] or "m")):
        # The comma in "5,280 ft" may be a decimal mark or may not.
        return (
            None
            if re.search(r",\d{3}$", found[1])
            else round(float(found[1].replace(",", ".")) * unit, 3)
        )
    return None
