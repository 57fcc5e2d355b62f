"""Turn the attributes of footprints into plain values, correctly decoded text and ids."""

import contextlib
import json
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

#: The fields that usually hold a footprint's id, in order of preference.
ID_FIELDS = ("identificatie", "id", "building_id", "gml_id", "osm_id", "uuid")
#: A shapefile cuts the name of a field to this many letters.
MAX_SHAPEFILE_FIELD_LENGTH = 10
#: An id in the BAG, the Dutch register of buildings, has this many digits: four for the
#: municipality, "10" for a building, and ten more.
BAG_ID_DIGITS = 16
#: This matches the id of a building with all its digits.
FULL_BAG_ID = re.compile(r"\d{4}10\d{10}")
#: This matches the id of a building whose municipality's code has lost its leading zeros.
SHORTENED_BAG_ID = re.compile(r"\d{1,3}10\d{10}")
#: This matches the names of the fields that may hold BAG ids.
BAG_ID_FIELD = re.compile(r"identifica|(^|_)bag(_|id|pnd|$)|pand.?id", re.IGNORECASE)
#: A surrogate is half a character. JSON can escape one, but UTF-8 cannot hold it.
UNICODE_SURROGATE = re.compile("[\ud800-\udfff]")


def find_field(fields: list[str], *names: str) -> str | None:
    """Return the field that matches the earliest of some names, or None.

    Case is ignored, and a name also matches where a shapefile has cut it short.
    """
    by_lower_case = {field.lower(): field for field in fields}
    for name in map(str.lower, names):
        for spelling in (name, name[:MAX_SHAPEFILE_FIELD_LENGTH]):
            if spelling in by_lower_case:
                return by_lower_case[spelling]
    return None


def as_id(value: Any) -> str:
    """Return a value as the text of an id, which is empty for a missing or a blank value."""
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value)
    return "" if text.isspace() else json_value(text)


def plain_column(
    name: str, column: np.ndarray, declared: str, mend: Callable[[str], str] | None = None
) -> list[Any]:
    """Return a column of a vector layer as values that JSON can hold.

    Parameters
    ----------
    name : str
        The name of the field.
    column : (n,) array
        The values as they were read.
    declared : str
        The dtype that the layer declares for the field.
    mend : callable, optional
        Corrects text that was decoded wrongly.
    """
    if column.dtype == np.float32:
        # Going by way of text keeps 0.1 from becoming 0.10000000149.
        column = column.astype(str).astype(float)
    values = [json_value(value, mend) for value in column.tolist()]
    # A column of integers or booleans is read as floats if it has a null in it.
    if column.dtype.kind == "f" and declared.startswith(("int", "bool")):
        declared_type = bool if declared == "bool" else int
        values = [None if value is None else declared_type(value) for value in values]
    return restore_bag_zeros(name, values)


def restore_bag_zeros(name: str, values: list[Any]) -> list[Any]:
    """Return a field's values, with any BAG ids as text that has its leading zeros."""
    if not BAG_ID_FIELD.search(name):
        return values
    return [
        as_id(value).zfill(BAG_ID_DIGITS) if _is_damaged_bag_id(value) else value
        for value in values
    ]


def _is_damaged_bag_id(value: Any) -> bool:
    """Return whether a value is a BAG id that has lost its zeros, or is stored as a number."""
    text = as_id(value)
    if SHORTENED_BAG_ID.fullmatch(text):
        return True
    return not isinstance(value, str) and FULL_BAG_ID.fullmatch(text) is not None


def from_json(text: str | None) -> Any:
    """Parse a nested object or list, which GDAL gives as text. Any other text is unchanged."""
    with contextlib.suppress(TypeError, ValueError, RecursionError):
        if text and text.startswith(("{", "[")):
            return json_value(json.loads(text))
    return text


def json_value(value: Any, mend: Callable[[str], str] | None = None) -> Any:
    """Return any value in a form that JSON can hold. `mend` corrects text that is not ASCII.

    NaN and infinity become None, bytes become hexadecimal text, and dates become ISO 8601 text.
    """
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        if value.isascii():
            return value
        return UNICODE_SURROGATE.sub("\ufffd", mend(value) if mend else value)
    if isinstance(value, np.ndarray):
        return [json_value(item, mend) for item in value.tolist()]
    if isinstance(value, list | tuple):
        return [json_value(item, mend) for item in value]
    if isinstance(value, dict):
        return {json_value(str(key)): json_value(item, mend) for key, item in value.items()}
    if isinstance(value, bytes):
        return value.hex()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return str(value)


def as_utf8(text: str) -> str | None:
    """Decode Latin-1 text again as UTF-8, or return None if its bytes are not UTF-8.

    Text in another encoding next to never passes for UTF-8.
    """
    with contextlib.suppress(UnicodeError):
        return text.encode("latin-1").decode()
    return None


def as_windows_1252(text: str) -> str:
    """Decode Latin-1 text again as Windows-1252, or return it unchanged if that fails.

    Windows-1252 has the euro sign and quotation marks where Latin-1 has control codes.
    """
    with contextlib.suppress(UnicodeError):
        return text.encode("latin-1").decode("cp1252")
    return text
