"""Attributes as a table, and CSV that a spreadsheet reads as data."""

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

Row = dict[str, Any]


def encode(building: "Building") -> Row:
    """Its id and its properties. An attribute `id` that says something else becomes `source_id`."""
    row, name = building.properties, "id"
    if row.get("id") is not None and str(row["id"]) != building.id:
        while name in row:
            name = f"source_{name}"
    return {"id": building.id} | {
        name if key == "id" else key: value
        for key, value in row.items()
        if key != "id" or name != "id"
    }


class Columns:
    """The names in some rows, in the order in which they come, and the one type that holds each one's values."""

    def __init__(self) -> None:
        self._types: dict[str, set[type]] = {"id": {str}}
        self._inexact: set[str] = set()  # with a whole number that a float would round

    def add(self, row: Row) -> None:
        for name, value in row.items():
            is_vast = isinstance(value, int) and abs(value) >= 2**63
            self._types.setdefault(name, set()).add(str if is_vast else type(value))
            if isinstance(value, int) and abs(value) >= 2**53:
                self._inexact.add(name)

    @property
    def are_numbers(self) -> dict[str, bool]:
        """Whether floats can hold each column."""
        return {
            name: kind in (int, float) and name not in self._inexact
            for name, kind in self.types.items()
        }

    @property
    def types(self) -> dict[str, type]:
        kinds = {name: found - {type(None)} for name, found in self._types.items()}
        simple = ({bool}, bool), ({int}, int), ({int, float}, float)
        return {
            name: next((to for some, to in simple if found and found <= some), str)
            for name, found in kinds.items()
        }


def as_text(value: Any) -> str:
    """A list, a number or the like as JSON has it."""
    return value if isinstance(value, str) else dumps(value, ensure_ascii=False, default=str)


@contextlib.contextmanager
def spooled(
    items: Iterable[Any], row_of: Callable[[Any], Row], beside: str
) -> Iterator[tuple[Columns, Iterator[Any]]]:
    """The columns of all items, and then the items again, which meanwhile wait on disk."""
    with tempfile.TemporaryFile(dir=os.path.dirname(beside)) as spool:
        columns, count = Columns(), 0
        for count, item in enumerate(items, 1):  # noqa: B007
            columns.add(row_of(item))
            pickle.dump(item, spool)
        spool.seek(0)
        yield columns, (pickle.load(spool) for _ in range(count))


def write_rows(rows: Iterable[Row], _frame: "CoordinateFrame", path: str) -> None:
    with (
        spooled(rows, dict, path) as (columns, again),
        open(path, "w", encoding="utf-8", newline="") as out,
    ):
        names = list(columns.types)
        write_csv(names, (list(map(row.get, names)) for row in again), out)


def write_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], out: TextIO) -> None:
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    """Text that would start a formula gets an apostrophe before it."""
    if isinstance(value, bool | list | dict):
        return as_text(value)
    if isinstance(value, str):
        value = value.replace("\r\n", "\n").replace(
            "\r", "\n"
        )  # the writer quotes only its own line ending
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return value
