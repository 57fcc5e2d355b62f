"""Read the points of PLY files and of text files with a point on each line, in chunks."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from dsmbuild.errors import InputError
from dsmbuild.io.paths import unreadable_error
from dsmbuild.io.xyz import layout_of
from dsmbuild.model import Floats, Ints

#: The points that are read at a time.
CHUNK = 250_000
#: A PLY header is given up after this many lines.
LONGEST_HEADER = 10_000
#: The names under which PDAL, CloudCompare and others write a point's LAS class.
CLASS_NAMES = ("classification", "scalar_classification", "class")
BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">", "ascii": "="}
PLY_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"},
    **{"int": "i4", "uint": "u4", "float": "f4", "double": "f8"},
    **{"int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2", "int32": "i4", "uint32": "u4"},
    **{"int64": "i8", "uint64": "u8", "float32": "f4", "float64": "f8"},
}


class PlyHeader(NamedTuple):
    """The number of vertices, the properties of one, and whether they are stored as text."""

    vertices: int
    record: np.dtype
    is_text: bool


def loose_chunks(path: str) -> Iterator[tuple[Floats, Ints]]:
    """Yield the coordinates (n, 3) and the LAS classes (n,) of the points that have a position."""
    is_ply = path.lower().endswith(".ply")
    try:
        for table in _ply_tables(path) if is_ply else _text_tables(path):
            table = table[np.isfinite(table[:, :3]).all(axis=1)]
            codes = np.nan_to_num(table[:, 3]) if table.shape[1] > 3 else np.zeros(len(table))
            yield table[:, :3], np.where((codes >= 0) & (codes < 256), codes, 0).astype(np.uint8)
    except (OSError, ValueError) as error:
        raise unreadable_error(
            path, "a PLY point cloud" if is_ply else "a list of points", error
        ) from error


def has_single_precision(path: str) -> bool:
    """Return whether a file stores its coordinates as 32-bit floats."""
    if not path.lower().endswith(".ply"):
        return False
    with open(path, "rb") as file:
        header = _ply_header(file)
    return not header.is_text and header.record["x"].str.endswith("f4")


def _text_tables(path: str) -> Iterator[Floats]:
    layout = layout_of(path)
    if layout is None:
        raise ValueError("its lines do not begin with x, y and z")
    with open(path, encoding=layout.encoding, errors="replace") as file:
        lines = itertools.islice(file, layout.skipped_lines, None)
        while chunk := list(itertools.islice(lines, CHUNK)):
            yield _parsed(list(map(layout.normalised, chunk)), _columns(layout.names))


def _ply_tables(path: str) -> Iterator[Floats]:
    with open(path, "rb") as file:
        header = _ply_header(file)
        names = list(header.record.names or ())
        columns = _columns(names)
        for first in range(0, header.vertices, CHUNK):
            count = min(CHUNK, header.vertices - first)
            if header.is_text:
                table = _parsed(
                    [line.decode("latin-1") for line in itertools.islice(file, count)], columns
                )
            else:
                records = np.fromfile(file, header.record, count)
                table = np.column_stack(
                    [records[names[column]].astype(float) for column in columns]
                )
            if len(table) < count:
                missing = header.vertices - first - len(table)
                raise InputError(f"{path}: is cut short by {missing:,} points; download it again")
            yield table


def _ply_header(file: BinaryIO) -> PlyHeader:
    """Read up to the first vertex."""
    if file.readline(16).strip() != b"ply":
        raise ValueError("it does not begin with 'ply'")
    encoding = ""
    elements: list[list[str]] = []
    properties: list[list[str]] = []
    for _ in range(LONGEST_HEADER):
        keyword, *words = file.readline(4096).decode("latin-1").lower().split() or [""]
        if keyword == "end_header":
            break
        if keyword == "format" and words:
            encoding = words[0]
        elif keyword == "element":
            elements.append(words)
        elif keyword == "property" and len(elements) == 1:
            properties.append(words)
    else:
        raise ValueError("its header has no end")

    with contextlib.suppress(LookupError, ValueError):
        element, count = elements[0]
        record = np.dtype(
            [(name, BYTE_ORDERS[encoding] + PLY_TYPES[kind]) for kind, name in properties]
        )
        if element == "vertex" and {"x", "y", "z"} <= {*(record.names or ())}:
            return PlyHeader(int(count), record, encoding == "ascii")
    raise ValueError("its first element is no list of vertices with x, y and z")


def _columns(names: list[str]) -> list[int]:
    """Return the columns of x, y and z, and that of the class if there is one."""
    columns = [names.index(axis) for axis in "xyz"] if {*"xyz"} <= {*names} else [0, 1, 2]
    return columns + [names.index(name) for name in CLASS_NAMES if name in names][:1]


def _parsed(lines: list[str], columns: list[int]) -> Floats:
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of a chunk with only blank lines.
        return np.loadtxt(lines, usecols=columns, ndmin=2).reshape(-1, len(columns))
