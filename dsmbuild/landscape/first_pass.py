"""The first pass over a landscape's squares, and all that no square can settle alone: holes, and water levels."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import shapely
from scipy.spatial import KDTree

from dsmbuild.errors import InputError
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.landform import LandClass
from dsmbuild.landscape.map_index import SQUARE, Atlas
from dsmbuild.landscape.objects import MM, NOBODY, MapObject, Piece
from dsmbuild.landscape.partition import holes_among
from dsmbuild.landscape.tasks import Findings
from dsmbuild.landscape.water import Gauge, water_levels
from dsmbuild.model import Bounds, Floats, overlap

log = logging.getLogger(__name__)


class Groundwork:
    """The pieces of all squares, on disk, and what was seen in them."""

    def __init__(
        self, atlas: Atlas, findings: Iterable[Findings], heights_name: str, step: float
    ) -> None:
        """`findings` are in the order of the atlas's squares. Holes become objects of the atlas's numbering."""
        self.places: dict[int, list[int]] = defaultdict(list)  # each object's squares, rising
        self._atlas, self._faults, self._pairs = atlas, Counter[str](), set[tuple[int, int]]()
        self._gauges: dict[int, Gauge] = defaultdict(Gauge)
        self._blanks: list[tuple[int, shapely.Polygon]] = []
        self._sampled: list[Floats] = []
        self._shelf = FeatureStore(self._noted(findings))
        self._landmarks = np.vstack(self._sampled)
        if not len(self._landmarks):
            self.close()
            raise InputError(
                f"{heights_name}: has no ground under the map; check that they show one place, "
                "and name the ground with --ground-classes or --dtm, or classify it with dsmbuild label"
            )
        self._tree = KDTree(self._landmarks[:, :2])
        self.levels, self.holes = (
            water_levels(self._gauges, self._pairs, step=step),
            dict[int, MapObject](),
        )
        self.unseen = {owner for owner, gauge in self._gauges.items() if gauge.seen is None}
        for owner in self._gauges.keys() - self.levels.keys():
            self.levels[owner] = self._landmarks[
                self._tree.query(atlas.squares[self.places[owner][0]][:2])[1], 2
            ]
        self._filled: dict[Bounds, list[Piece]] = defaultdict(list)
        self._fill_holes()
        self._report()

    def pieces_around(self, bounds: Bounds) -> list[Piece]:
        shelved = self._shelf.around(bounds)
        pieces = [
            piece for square, its in shelved for piece in (*its, *self._filled.get(square, ()))
        ]
        return [piece for piece in pieces if overlap(piece.polygon.bounds, bounds)]

    def landmarks_for(self, square: Bounds) -> Floats:
        """Among them is the nearest to any place in the square."""
        middle = np.add(square[:2], square[2:]) / 2
        radius = self._tree.query(middle)[0] + 1.5 * SQUARE * MM
        return self._landmarks[self._tree.query_ball_point(middle, radius, return_sorted=True)]

    def close(self) -> None:
        self._shelf.close()

    def _noted(
        self, findings: Iterable[Findings]
    ) -> Iterator[tuple[tuple[Bounds, list[Piece]], Bounds]]:
        for place, (square, (parted, gauges, pairs, landmarks)) in enumerate(
            zip(self._atlas.squares, findings)
        ):
            pieces = [piece for piece in parted.pieces if piece.owner != NOBODY]
            self._blanks += [
                (place, piece.polygon) for piece in parted.pieces if piece.owner == NOBODY
            ]
            for number in {number for piece in pieces for number in (piece.owner, piece.bearer)}:
                self.places[number].append(place)
            for owner, gauge in gauges.items():
                self._gauges[owner] += gauge
            self._pairs |= pairs
            self._sampled.append(landmarks)
            self._faults.update(overlap=round(parted.overlap), slivers=parted.slivers)
            yield (square, pieces), square

    def _fill_holes(self) -> None:
        atlas, blanks = self._atlas, [blank for _, blank in self._blanks]
        inner = shapely.STRtree(shapely.point_on_surface(np.array(blanks, object)))
        for hole in holes_among(blanks, atlas.squares):
            number, corner = len(atlas.kinds), np.divide(min(hole.exterior.coords), MM)
            name = atlas.unique("hole_{:.1f}_{:.1f}".format(*corner))
            self.holes[number] = MapObject(number, name, LandClass.TERRAIN, 0, hole, {})
            atlas.kinds.append(LandClass.TERRAIN)
            parts = [self._blanks[k] for k in np.sort(inner.query(hole, "contains"))]
            self.places[number] = sorted({place for place, _ in parts})
            for place, blank in parts:
                self._filled[atlas.squares[place]].append(Piece(number, None, number, blank))

    def _report(self) -> None:
        if self._faults["slivers"]:
            log.warning("%d slivers between the map's polygons are closed", self._faults["slivers"])
        if (area := self._faults["overlap"] / MM**2) >= 0.05:
            log.warning("the map's polygons overlap on %.1f m², which go to the smaller one", area)
        if self.holes:
            area = sum(hole.polygon.area for hole in self.holes.values()) / MM**2
            log.warning(
                "%d holes in the map, of %.1f m² in all, are filled with terrain",
                len(self.holes),
                area,
            )
