"""Keep the footprints of a run in a temporary database, so that a country's worth needs no memory.

The table `footprints` has a row for each footprint, with the Z-order key by which tiles fetch it.
The table `sides` has the sides of all outlines, in one blob per square of the map, so that the
walls that a building shares with its neighbours can be found.
"""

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
from dsmbuild.model import Bounds, Floats, Footprint, Ints, expand_bounds
from dsmbuild.model.footprint import NumberedFootprints
from dsmbuild.outline import extract_polygons

#: The key of a footprint that is not selected. Only its id is kept, so that the ids of the others
#: do not depend on the selection. All other keys are 0 or more.
UNSELECTED_KEY = -1
#: The side of a square of the map, in metres. A side is stored with the square that it starts in.
SIDE_INDEX_SQUARE = 128.0
#: A side of over this many metres is cut into pieces, so that each lies near its start.
MAX_SIDE_LENGTH = 50.0

_CREATE_TABLES_SQL = """
    CREATE TABLE footprints (key INTEGER, number INTEGER, id TEXT, wkb BLOB, fields BLOB);
    CREATE TABLE sides (row INTEGER, col INTEGER, sides BLOB);
    CREATE INDEX by_square ON sides (row, col);
"""
# A suspect has the id of an earlier footprint, or one that looks like the id of a BuildingPart.
_FIND_SUSPECT_IDS_SQL = """
    CREATE INDEX by_key ON footprints (key, number);
    CREATE INDEX by_id ON footprints (id, number);
    CREATE TABLE suspects AS
        SELECT rowid AS place, key, number, id, EXISTS (
            SELECT 1 FROM footprints AS earlier
            WHERE earlier.id = this.id
                AND (earlier.number, earlier.rowid) < (this.number, this.rowid)
        ) AS repeated
        FROM footprints AS this
        WHERE repeated OR id GLOB '*-part[0-9]*'
        ORDER BY number;
"""


class FootprintStore:
    """Footprints by an integer key. Add them all, call `finish`, and then read them.

    Attributes
    ----------
    keys : (n,) int array
        The keys of the selected footprints in rising order. `finish` sets it.
    """

    def __init__(self) -> None:
        self.keys: Ints = np.zeros(0, np.int64)
        self._unnamed_count = 0
        with _reporting_disk_errors():
            # A database without a name is a scratch file, which is deleted when it is closed.
            self._db = sqlite3.connect("", check_same_thread=False)
            self._db.executescript(_CREATE_TABLES_SQL)
        weakref.finalize(self, self._db.close)

    def add(self, footprints: NumberedFootprints, geometries: np.ndarray, keys: Ints) -> None:
        """Add footprints under these keys, with `geometries` in the place of their own."""
        is_selected = keys != UNSELECTED_KEY
        wkbs = np.full(len(keys), None)
        wkbs[is_selected] = shapely.to_wkb(geometries[is_selected], byte_order=1)
        rows = []
        for (number, footprint), wkb, key in zip(footprints, wkbs, keys.tolist()):
            fields = None
            if key != UNSELECTED_KEY:
                fields = pickle.dumps(footprint.attributes)
                if not footprint.id:
                    self._unnamed_count += 1
            rows.append((key, number, footprint.id or f"feature-{number}", wkb, fields))
        with _reporting_disk_errors():
            self._db.executemany("INSERT INTO footprints VALUES (?, ?, ?, ?, ?)", rows)

    def add_sides(self, sides: Floats) -> None:
        """Add sides of outlines, as `oriented_sides` gives them."""
        squares = np.floor(sides[:, :2] / SIDE_INDEX_SQUARE).astype(np.int64)
        order = np.lexsort(squares.T)
        sides = sides[order]
        squares = squares[order]
        starts_square = np.ones(len(squares), bool)
        starts_square[1:] = (squares[1:] != squares[:-1]).any(axis=1)
        starts = np.flatnonzero(starts_square)
        groups = zip(squares[starts].tolist(), np.split(sides, starts[1:]))
        rows = [(row, col, group.tobytes()) for (col, row), group in groups]
        with _reporting_disk_errors():
            self._db.executemany("INSERT INTO sides VALUES (?, ?, ?)", rows)

    def finish(self) -> int:
        """Make the ids unique by appending feature numbers, and set `keys`.

        Returns the number of selected footprints whose id was missing or had to change.
        """
        renamed = self._unnamed_count
        with _reporting_disk_errors():
            self._db.executescript(_FIND_SUSPECT_IDS_SQL)
            for place, key, number, name, is_repeated in self._db.execute("SELECT * FROM suspects"):
                if not (is_repeated or self._is_reserved_for_part(name)):
                    continue
                while self._has_id(name):
                    name = f"{name}-{number}"
                self._db.execute("UPDATE footprints SET id = ? WHERE rowid = ?", (name, place))
                if key != UNSELECTED_KEY:
                    renamed += 1
            rows = self._db.execute("SELECT key FROM footprints WHERE key >= 0 ORDER BY key")
            self.keys = np.fromiter((key for (key,) in rows), np.int64)
        return renamed

    def take(self, places: range) -> list[Footprint]:
        """Return the footprints at these places in `keys`, which must not part equal keys."""
        with _reporting_disk_errors():
            names, wkbs, fields = zip(*self._rows(places))
        return [
            Footprint(name, geometry, pickle.loads(pickled))
            for name, geometry, pickled in zip(names, shapely.from_wkb(wkbs), fields)
        ]

    def named(self, name: str) -> Footprint | None:
        """Return the selected footprint that has this id, if there is one."""
        query = "SELECT wkb, fields FROM footprints WHERE id = ? AND key >= 0"
        # SQLite takes only valid Unicode, which a name from the command line need not be.
        valid_name = name.encode(errors="replace").decode()
        row = self._db.execute(query, (valid_name,)).fetchone()
        if row is None:
            return None
        wkb, fields = row
        return Footprint(name, shapely.from_wkb(wkb), pickle.loads(fields))

    def ids(self) -> Iterator[str]:
        """Return an iterator over the ids of the selected footprints."""
        return (name for (name,) in self._db.execute("SELECT id FROM footprints WHERE key >= 0"))

    def sides_around(self, bounds: Bounds) -> Floats:
        """Return the sides (n, 4) that come within a metre of `bounds`, and some further ones."""
        left, bottom, right, top = expand_bounds(bounds, MAX_SIDE_LENGTH + 1)
        first_row = int(bottom // SIDE_INDEX_SQUARE)
        last_row = int(top // SIDE_INDEX_SQUARE)
        first_col = left // SIDE_INDEX_SQUARE
        last_col = right // SIDE_INDEX_SQUARE
        query = "SELECT sides FROM sides WHERE row = ? AND col BETWEEN ? AND ?"
        blobs = []
        with _reporting_disk_errors():
            for row in range(first_row, last_row + 1):
                blobs += [blob for (blob,) in self._db.execute(query, (row, first_col, last_col))]
        sides = np.frombuffer(b"".join(blobs)).reshape(-1, 4)
        starts = sides[:, :2]
        starts_near = ((starts >= (left, bottom)) & (starts <= (right, top))).all(axis=1)
        return sides[starts_near]

    def digest(self) -> str:
        """Return a hash that changes if any selected id, outline or attribute does."""
        digest = hashlib.sha256()
        with _reporting_disk_errors():
            for name, wkb, fields in self._rows(range(len(self.keys))):
                digest.update(dumps([name, pickle.loads(fields)], default=str).encode())
                digest.update(wkb or b"")
        return digest.hexdigest()

    def _rows(self, places: range) -> sqlite3.Cursor:
        """Return the id, the WKB and the pickled attributes at these places in `keys`."""
        query = (
            "SELECT id, wkb, fields FROM footprints WHERE key BETWEEN ? AND ? ORDER BY key, number"
        )
        first_key = int(self.keys[places[0]])
        last_key = int(self.keys[places[-1]])
        return self._db.execute(query, (first_key, last_key))

    def _has_id(self, name: str) -> bool:
        row = self._db.execute("SELECT 1 FROM footprints WHERE id = ?", (name,)).fetchone()
        return row is not None

    def _is_reserved_for_part(self, name: str) -> bool:
        """Return whether another footprint may need this id for a BuildingPart."""
        match = re.fullmatch(r"(.*)-part\d+", name, re.DOTALL)
        return match is not None and self._has_id(match[1])


def oriented_sides(geometries: np.ndarray) -> Floats:
    """Return the sides of all polygons in some geometries, none longer than `MAX_SIDE_LENGTH`.

    Each row of the (n, 4) result has x and y of a side's start and then of its end. The building
    lies on the left of the side.
    """
    is_polygon = shapely.get_type_id(geometries) == shapely.GeometryType.POLYGON
    polygons = list(geometries[is_polygon])
    for geometry in geometries[~is_polygon]:
        polygons += extract_polygons(geometry)
    rings = shapely.get_rings(shapely.orient_polygons(np.array(polygons, object)))
    is_long = shapely.length(rings) > MAX_SIDE_LENGTH
    rings[is_long] = shapely.segmentize(rings[is_long], MAX_SIDE_LENGTH)
    xy, ring_index = shapely.get_coordinates(rings, return_index=True)
    is_same_ring = ring_index[:-1] == ring_index[1:]
    return np.hstack([xy[:-1], xy[1:]])[is_same_ring]


@contextlib.contextmanager
def _reporting_disk_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OutputError(
            f"the footprints could not be kept on disk ({error}); check the space in TMPDIR"
        ) from error
