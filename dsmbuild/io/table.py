"""Gather attributes into a table, and write CSV that a spreadsheet reads as data."""

import contextlib
import csv
import os
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TextIO

from dsmbuild.io.jsontext import dumps

if TYPE_CHECKING:
    from dsmbuild.building import Building
    from dsmbuild.io.models.formats import CoordinateFrame

TableRow = dict[str, Any]

#: An integer of this size does not fit in 64 bits, so its column becomes text.
MIN_OVERSIZED_INTEGER = 2**63
#: An integer of this size may be rounded by a 64-bit float.
MIN_INEXACT_INTEGER = 2**53
#: A spreadsheet takes text that begins with one of these characters for a formula.
FORMULA_PREFIXES = ("=", "+", "-", "@")


def encode(building: "Building") -> TableRow:
    """Return a building's id and its properties as a row.

    An attribute `id` that differs from the building's id is kept as `source_id`.
    """
    properties = building.properties
    row = {"id": building.id}
    for name, value in properties.items():
        if name != "id":
            row[name] = value
        elif value is not None and str(value) != building.id:
            free_name = "source_id"
            while free_name in properties:
                free_name = f"source_{free_name}"
            row[free_name] = value
    return row


class ColumnTypes:
    """The names and the types of the columns in some rows, in order of first appearance."""

    def __init__(self) -> None:
        self._value_types: dict[str, set[type]] = {"id": {str}}
        # These columns have an integer that a float would round.
        self._inexact: set[str] = set()

    def add(self, row: TableRow) -> None:
        """Take note of the names and the values in one more row."""
        for name, value in row.items():
            value_type = type(value)
            if isinstance(value, int):
                if abs(value) >= MIN_INEXACT_INTEGER:
                    self._inexact.add(name)
                if abs(value) >= MIN_OVERSIZED_INTEGER:
                    value_type = str
            self._value_types.setdefault(name, set()).add(value_type)

    @property
    def are_numbers(self) -> dict[str, bool]:
        """Whether floats can hold the values of each column."""
        return {
            name: column_type in (int, float) and name not in self._inexact
            for name, column_type in self.types.items()
        }

    @property
    def types(self) -> dict[str, type]:
        """The type that holds all values of each column: bool, int, float or str."""
        return {name: _common_type(types) for name, types in self._value_types.items()}


def _common_type(value_types: set[type]) -> type:
    """Return the narrowest type that holds values of some types. Missing values do not count."""
    present = value_types - {type(None)}
    if present == {bool}:
        return bool
    if present == {int}:
        return int
    if present in ({float}, {int, float}):
        return float
    return str


def as_text(value: Any) -> str:
    """Return text unchanged, and any other value as JSON text."""
    return value if isinstance(value, str) else dumps(value, ensure_ascii=False, default=str)


@contextlib.contextmanager
def spool_with_columns(
    items: Iterable[Any], row_of: Callable[[Any], TableRow], beside: str
) -> Iterator[tuple[ColumnTypes, Iterator[Any]]]:
    """Find the columns of all items, while the items wait on disk.

    Parameters
    ----------
    items : iterable
        Values that can be pickled.
    row_of : callable
        Returns the row of an item.
    beside : str
        The path of the output, in whose folder the items wait.

    Yields
    ------
    columns : Columns
        The columns of all rows.
    items : iterator
        The items once more.
    """
    with tempfile.TemporaryFile(dir=os.path.dirname(beside)) as spool:
        columns = ColumnTypes()
        count = 0
        for item in items:
            columns.add(row_of(item))
            pickle.dump(item, spool)
            count += 1
        spool.seek(0)
        yield columns, (pickle.load(spool) for _ in range(count))


def write_rows(rows: Iterable[TableRow], _frame: "CoordinateFrame", path: str) -> None:
    """Write rows to a CSV file, with a column for every name that occurs in them."""
    with (
        spool_with_columns(rows, dict, path) as (columns, spooled_rows),
        open(path, "w", encoding="utf-8", newline="") as out,
    ):
        names = list(columns.types)
        records = ([row.get(name) for name in names] for row in spooled_rows)
        write_csv(names, records, out)


def write_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], out: TextIO) -> None:
    """Write a header and rows of values as CSV."""
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)
    writer.writerow(map(_csv_cell, header))
    for row in rows:
        writer.writerow(map(_csv_cell, row))


def _csv_cell(value: Any) -> Any:
    """Return a value for a CSV cell. Text that would start a formula gets an apostrophe."""
    if isinstance(value, bool | list | dict):
        return as_text(value)
    if not isinstance(value, str):
        return value
    # The writer quotes only the line ending that it uses itself.
    text = value.replace("\r\n", "\n").replace("\r", "\n")
    if text.lstrip().startswith(FORMULA_PREFIXES):
        return f"'{text}"
    return text
