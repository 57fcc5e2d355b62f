"""Find the layout of a text file with x, y and z on each line, and tell a grid from a cloud."""

import itertools
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections import Counter
from typing import NamedTuple

#: A file is judged by this many bytes at its start.
XYZ_SAMPLE_BYTES = 65_536
#: The first point comes within this many lines.
MAX_XYZ_HEADER_LINES = 50
#: In a grid, at least this share of the points lie one cell along a row or a column from the point
#: before them.
MIN_GRID_STEP_SHARE = 0.5
#: These words begin an Esri, a GRASS or a Surfer grid, whose lines are rows of heights.
ASCII_GRID_KEYWORDS = re.compile(r"\b(ncols|nrows|north:|dsaa)", re.IGNORECASE)
#: A comma is a decimal mark if a semicolon or a space separates its number from the next.
DECIMAL_COMMA_PATTERN = re.compile(r"\d,\d+\s*[;\s]\s*-?\d")


class PointListLayout(NamedTuple):
    """How to read a text file of points.

    Attributes
    ----------
    encoding : str
        The encoding of the text.
    skipped_lines : int
        The number of lines before the first point.
    names : list of str
        The names of the columns in lower case, if the last skipped line gives them.
    has_decimal_comma : bool
        Whether a comma is the decimal mark, and not the separator.
    is_grid : bool
        Whether the points are the cells of a raster, in order.
    """

    encoding: str
    skipped_lines: int
    names: list[str]
    has_decimal_comma: bool
    is_grid: bool


def detect_layout(path: str) -> PointListLayout | None:
    """Return the layout of a file, or None if it cannot be opened or does not list points."""
    try:
        with open(path, "rb") as file:
            sample = file.read(XYZ_SAMPLE_BYTES)
    except (OSError, ValueError):
        return None
    encoding = "utf-16" if sample.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
    lines = re.split(r"\r\n?|\n", sample.decode(encoding, "replace"))
    if len(sample) == XYZ_SAMPLE_BYTES:
        # The last line is cut off.
        lines.pop()
    first_lines = lines[:MAX_XYZ_HEADER_LINES]
    if ASCII_GRID_KEYWORDS.search(" ".join(first_lines)):
        return None

    for number, line in enumerate(first_lines):
        has_decimal_comma = DECIMAL_COMMA_PATTERN.search(line) is not None
        if _parse_position(line, has_decimal_comma) is None:
            continue
        header = lines[number - 1] if number else ""
        positions = [_parse_position(text, has_decimal_comma) for text in lines[number:]]
        return PointListLayout(
            encoding=encoding,
            skipped_lines=number,
            names=re.findall(r"\w+", header.lower()),
            has_decimal_comma=has_decimal_comma,
            is_grid=_is_grid([position for position in positions if position]),
        )
    return None


def normalise_line(line: str, has_decimal_comma: bool) -> str:
    """Return a line with spaces between its numbers, and with decimal points."""
    return line.replace(",", "." if has_decimal_comma else " ").replace(";", " ")


def _parse_position(line: str, has_decimal_comma: bool) -> tuple[float, float] | None:
    """Return the x and y on a line, or None if it does not begin with three numbers."""
    words = normalise_line(line, has_decimal_comma).split()
    try:
        x, y, _ = map(float, words[:3])
    except ValueError:
        return None
    return x, y


def _is_grid(positions: list[tuple[float, float]]) -> bool:
    """Return whether most points follow each other by the same step along a row or a column."""
    step_counts: Counter[str] = Counter()
    for (x, y), (next_x, next_y) in itertools.pairwise(positions):
        is_along_an_axis = (x == next_x) != (y == next_y)
        if is_along_an_axis:
            rounded_step = f"{abs(next_x - x):.1e} {abs(next_y - y):.1e}"
            step_counts[rounded_step] += 1
    # Rounding may give one cell size two values.
    regular_steps = sum(count for _, count in step_counts.most_common(2))
    return regular_steps >= MIN_GRID_STEP_SHARE * len(positions)
