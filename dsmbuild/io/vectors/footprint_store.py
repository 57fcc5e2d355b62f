"""The footprints of a run, in a temporary database, so that a country's worth needs no memory."""

import contextlib
import hashlib
import pickle
import re
import sqlite3
import weakref
from collections.abc import Iterator

import numpy as np
import shapely

from dsmbuild.errors import OutputError
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.vectors.footprints import Numbered
from dsmbuild.model import Bounds, Floats, Footprint, Ints, grown
from dsmbuild.outline import polygons_of

LEFT_OUT = -1  # the key of a footprint of which only the id is kept, so that no other's depends on the selection
SIDE_INDEX_SQUARE, MAX_SIDE_LENGTH = (
    128.0,
    50.0,
)  # m: the sides of outlines are kept by the square that they start in


class FootprintStore:
    """Footprints by an integer key. Add them all, `finish`, and then read."""

    def __init__(self) -> None:
        self.keys: Ints = np.zeros(0, np.int64)  # rising
        self._unnamed = 0
        with _scratch_space():
            self._db = sqlite3.connect("", check_same_thread=False)  # deleted when it closes
            self._db.execute(
                "CREATE TABLE footprints (key INTEGER, number INTEGER, id TEXT, wkb BLOB, fields BLOB)"
            )
            self._db.execute("CREATE TABLE sides (row INTEGER, col INTEGER, sides BLOB)")
            self._db.execute("CREATE INDEX by_square ON sides (row, col)")
        weakref.finalize(self, self._db.close)

    def add(self, footprints: Numbered, geometries: np.ndarray, keys: Ints) -> None:
        """`geometries` take the place of the footprints' own."""
        rows, shapes = [], np.full(len(keys), None)
        shapes[keys != LEFT_OUT] = shapely.to_wkb(geometries[keys != LEFT_OUT], byte_order=1)
        for (number, footprint), wkb, key in zip(footprints, shapes, keys.tolist()):
            self._unnamed += key != LEFT_OUT and not footprint.id
            fields = None if key == LEFT_OUT else pickle.dumps(footprint.attributes)
            rows.append((key, number, footprint.id or f"feature-{number}", wkb, fields))
        with _scratch_space():
            self._db.executemany("INSERT INTO footprints VALUES (?, ?, ?, ?, ?)", rows)

    def add_sides(self, sides: Floats) -> None:
        """Of outlines (n, 4), none longer than `MAX_SIDE_LENGTH`."""
        squares = np.floor(sides[:, :2] / SIDE_INDEX_SQUARE).astype(np.int64)
        sides, squares = sides[order := np.lexsort(squares.T)], squares[order]
        first = np.flatnonzero(np.diff(squares, axis=0, prepend=squares[:1] - 1).any(axis=1))
        rows = (
            (row, col, part.tobytes())
            for (col, row), part in zip(squares[first].tolist(), np.split(sides, first[1:]))
        )
        with _scratch_space():
            self._db.executemany("INSERT INTO sides VALUES (?, ?, ?)", rows)

    def sides_around(self, bounds: Bounds) -> Floats:
        """At least those that come within a metre of `bounds`."""
        left, bottom, right, top = wider = grown(bounds, MAX_SIDE_LENGTH + 1)
        query = "SELECT sides FROM sides WHERE row = ? AND col BETWEEN ? AND ?"
        with _scratch_space():
            rows = range(int(bottom // SIDE_INDEX_SQUARE), int(top // SIDE_INDEX_SQUARE) + 1)
            found = [
                part
                for row in rows
                for (part,) in self._db.execute(
                    query, (row, left // SIDE_INDEX_SQUARE, right // SIDE_INDEX_SQUARE)
                )
            ]
        sides = np.frombuffer(b"".join(found)).reshape(-1, 4)
        return sides[((sides[:, :2] >= wider[:2]) & (sides[:, :2] <= wider[2:])).all(axis=1)]

    def finish(self) -> int:
        """Make the ids unique, by appending feature numbers. Returns how many were missing or had to change."""
        with _scratch_space():
            self._db.executescript(
                "CREATE INDEX by_key ON footprints (key, number); CREATE INDEX by_id ON footprints (id, number);"
                "CREATE TABLE suspects AS SELECT rowid AS place, key, number, id, EXISTS (SELECT 1 FROM footprints AS b"
                " WHERE b.id = a.id AND (b.number, b.rowid) < (a.number, a.rowid)) AS repeated FROM footprints AS a"
                " WHERE repeated OR id GLOB '*-part[0-9]*' ORDER BY number"
            )
            renamed = self._unnamed
            for place, key, number, name, repeated in self._db.execute("SELECT * FROM suspects"):
                part = re.fullmatch(
                    r"(.*)-part\d+", name, re.DOTALL
                )  # such an id is needed for a BuildingPart
                if repeated or (part and self._has(part[1])):
                    while self._has(name):
                        name = f"{name}-{number}"
                    self._db.execute("UPDATE footprints SET id = ? WHERE rowid = ?", (name, place))
                    renamed += key != LEFT_OUT
            rows = self._db.execute("SELECT key FROM footprints WHERE key >= 0 ORDER BY key")
            self.keys = np.fromiter((key for (key,) in rows), np.int64)
        return renamed

    def take(self, places: range) -> list[Footprint]:
        """Those at these places in `keys`. Footprints with the same key must not be parted."""
        with _scratch_space():
            names, shapes, fields = zip(*self._rows(places))
        return list(map(Footprint, names, shapely.from_wkb(shapes), map(pickle.loads, fields)))

    def named(self, name: str) -> Footprint | None:
        """Among those that are not left out."""
        query = "SELECT wkb, fields FROM footprints WHERE id = ? AND key >= 0"
        row = self._db.execute(query, (name.encode(errors="replace").decode(),)).fetchone()
        return row and Footprint(name, shapely.from_wkb(row[0]), pickle.loads(row[1]))

    def ids(self) -> Iterator[str]:
        return (name for (name,) in self._db.execute("SELECT id FROM footprints WHERE key >= 0"))

    def digest(self) -> str:
        """Changes if any id, outline or attribute does."""
        digest = hashlib.sha256()
        with _scratch_space():
            for name, wkb, fields in self._rows(range(len(self.keys))):
                digest.update(
                    dumps([name, pickle.loads(fields)], default=str).encode() + (wkb or b"")
                )
        return digest.hexdigest()

    def _rows(self, places: range) -> sqlite3.Cursor:
        query = (
            "SELECT id, wkb, fields FROM footprints WHERE key BETWEEN ? AND ? ORDER BY key, number"
        )
        return self._db.execute(query, (int(self.keys[places[0]]), int(self.keys[places[-1]])))

    def _has(self, name: str) -> bool:
        return (
            self._db.execute("SELECT 1 FROM footprints WHERE id = ?", (name,)).fetchone()
            is not None
        )


@contextlib.contextmanager
def _scratch_space() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OutputError(
            f"the footprints could not be kept on disk ({error}); check the space in TMPDIR"
        ) from error


def oriented_sides(geometries: np.ndarray) -> Floats:
    """Those (n, 4) of all polygons, each with its building on the left."""
    is_plain = shapely.get_type_id(geometries) == shapely.GeometryType.POLYGON
    polygons = [
        *geometries[is_plain],
        *(part for each in geometries[~is_plain] for part in polygons_of(each)),
    ]
    rings = shapely.get_rings(shapely.orient_polygons(np.array(polygons, object)))
    long = shapely.length(rings) > MAX_SIDE_LENGTH
    rings[long] = shapely.segmentize(rings[long], MAX_SIDE_LENGTH)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    return np.hstack([xy[:-1], xy[1:]])[ring[:-1] == ring[1:]]
