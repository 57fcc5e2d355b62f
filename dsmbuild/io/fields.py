"""The attributes of footprints: as plain values, as text in the right encoding, and as ids."""

import contextlib
import json
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

ID_FIELDS = ("identificatie", "id", "building_id", "gml_id", "osm_id", "uuid")
BAG_DIGITS = 16
BAG_ID = re.compile(
    r"\d{1,3}10\d{10}"
)  # of a building, once its municipality's code has lost its leading zeros
SURROGATE = re.compile(
    "[\ud800-\udfff]"
)  # half a character: JSON can escape one, but UTF-8 cannot hold it
SHAPEFILE_NAME = 10  # letters to which a field's name is cut


def find_field(fields: list[str], *names: str) -> str | None:
    """The first of these names that is a field, in any case, also where a shapefile has cut it short."""
    by_lower = {field.lower(): field for field in fields}
    spellings = (each for name in names for each in (name.lower(), name.lower()[:SHAPEFILE_NAME]))
    return next((by_lower[each] for each in spellings if each in by_lower), None)


def as_id(value: Any) -> str:
    """A missing one is empty."""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return "" if value is None or text.isspace() else json_value(text)


def plain_column(
    name: str, column: np.ndarray, declared: str, mend: Callable[[str], str] | None = None
) -> list[Any]:
    """As JSON has it. A column of integers or booleans with a null in it comes as floats."""
    values = (
        column.astype(str).astype(float).tolist() if column.dtype == np.float32 else column.tolist()
    )
    values = [json_value(value, mend) for value in values]
    if column.dtype.kind == "f" and declared.startswith(("int", "bool")):
        values = [
            value if value is None else (bool if declared == "bool" else int)(value)
            for value in values
        ]
    return with_bag_zeros(name, values)


def with_bag_zeros(name: str, values: list[Any]) -> list[Any]:
    if re.search(r"identifica|(^|_)bag(_|id|pnd|$)|pand.?id", name, re.IGNORECASE):
        values = [
            as_id(value).zfill(BAG_DIGITS) if _is_bag_id(value) else value for value in values
        ]
    return values


def from_json(text: str | None) -> Any:
    """GDAL gives a nested object as text."""
    with contextlib.suppress(TypeError, ValueError, RecursionError):
        return json_value(json.loads(text), None) if text and text.startswith(("{", "[")) else text
    return text


def _is_bag_id(value: Any) -> bool:
    text = as_id(value)
    return bool(
        BAG_ID.fullmatch(text)
        or (not isinstance(value, str) and re.fullmatch(r"\d{4}10\d{10}", text))
    )


def json_value(value: Any, mend: Callable[[str], str] | None = None) -> Any:
    """Any value as JSON can hold it."""
    value = (
        value.item()
        if isinstance(value, np.generic) and not isinstance(value, np.datetime64)
        else value
    )
    if isinstance(value, str):
        return value if value.isascii() else SURROGATE.sub("\ufffd", mend(value) if mend else value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray | list | tuple):
        return [
            json_value(item, mend)
            for item in (value.tolist() if isinstance(value, np.ndarray) else value)
        ]
    if isinstance(value, dict):
        return {json_value(str(key)): json_value(item, mend) for key, item in value.items()}
    if isinstance(value, bytes):
        return value.hex()
    return (
        value
        if value is None or isinstance(value, int)
        else getattr(value, "isoformat", value.__str__)()
    )


def as_utf8(text: str) -> str | None:
    """Text that was decoded as Latin-1, if its bytes are UTF-8. Other text next to never passes for that."""
    with contextlib.suppress(UnicodeError):
        return text.encode("latin-1").decode()
    return None


def as_windows(text: str) -> str:
    """Likewise for Windows-1252, which has the euro and quotes where Latin-1 has control codes."""
    with contextlib.suppress(UnicodeError):
        return text.encode("latin-1").decode("cp1252")
    return text
