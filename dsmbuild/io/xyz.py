"""Find the layout of a text file with x, y and z on each line, and tell a grid from loose points."""

import itertools
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections import Counter
from typing import NamedTuple

#: A file is judged by this many bytes at its start.
SAMPLE_SIZE = 65_536
#: The first point comes within this many lines.
LONGEST_HEADER = 50
#: In a grid, at least this share of the points lie one cell along a row or a column from the one before.
GRID_SHARE = 0.5
#: The words that begin an Esri, a GRASS or a Surfer grid, whose lines are rows of heights.
RASTER_HEADER = r"\b(ncols|nrows|north:|dsaa)"


class Layout(NamedTuple):
    """How to read a text file of points.

    Attributes
    ----------
    encoding : str
        That of the text.
    skipped_lines : int
        The number of lines before the first point.
    names : list of str
        The names of the columns in lower case, if the last of those lines gives them.
    has_decimal_comma : bool
        Whether a comma is the decimal mark, and not the separator.
    is_grid : bool
        Whether the points are the cells of a raster, in order.
    """

    encoding: str
    skipped_lines: int
    names: list[str]
    has_decimal_comma: bool
    is_grid: bool = False

    def normalised(self, line: str) -> str:
        """Return a line with spaces between its numbers, and with decimal points."""
        return line.replace(",", "." if self.has_decimal_comma else " ").replace(";", " ")


def layout_of(path: str) -> Layout | None:
    """Return None if the file cannot be opened, or does not list points."""
    try:
        with open(path, "rb") as file:
            sample = file.read(SAMPLE_SIZE)
    except (OSError, ValueError):
        return None
    encoding = "utf-16" if sample.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
    lines = re.split(r"\r\n?|\n", sample.decode(encoding, "replace"))
    if len(sample) == SAMPLE_SIZE:
        lines.pop()  # It is cut off.
    if re.search(RASTER_HEADER, " ".join(lines[:LONGEST_HEADER]), re.IGNORECASE):
        return None
    for skipped, line in enumerate(lines[:LONGEST_HEADER]):
        names = re.findall(r"\w+", lines[skipped - 1].lower()) if skipped else []
        layout = Layout(
            encoding, skipped, names, re.search(r"\d,\d+\s*[;\s]\s*-?\d", line) is not None
        )
        if _position(layout.normalised(line)):
            positions = [_position(layout.normalised(each)) for each in lines[skipped:]]
            return layout._replace(is_grid=_is_grid(list(filter(None, positions))))
    return None


def _position(line: str) -> tuple[float, float] | None:
    try:
        x, y, _ = map(float, line.split()[:3])
    except ValueError:
        return None
    return x, y


def _is_grid(positions: list[tuple[float, float]]) -> bool:
    steps: Counter[str] = Counter()
    for (x, y), (next_x, next_y) in itertools.pairwise(positions):
        if (x == next_x) != (y == next_y):
            steps[f"{abs(next_x - x):.1e} {abs(next_y - y):.1e}"] += 1
    # Rounding may give one cell size two values.
    return sum(count for _, count in steps.most_common(2)) >= GRID_SHARE * len(positions)
