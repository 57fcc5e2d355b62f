"""Write CSV that a spreadsheet reads as data."""

import csv
from collections.abc import Iterable, Sequence
from typing import Any, TextIO


def write_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], out: TextIO) -> None:
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)
    writer.writerow(header)
    writer.writerows([_cell(value) for value in row] for row in rows)


def _cell(value: Any) -> Any:
    """Text that would start a formula gets an apostrophe before it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        value = value.replace("\r\n", "\n").replace("\r", "\n")  # the writer quotes only its own line ending
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return value
