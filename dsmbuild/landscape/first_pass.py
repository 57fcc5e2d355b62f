"""Collect the first pass over all squares, and settle what no square can know alone.

That is the level of each water body, which may span many squares, and whether a gap between the
map's polygons is a hole in the map or the world beyond it. Holes are filled with terrain.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import shapely
from scipy.spatial import KDTree

from dsmbuild.errors import InputError
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.landform import LandClass
from dsmbuild.landscape.map_index import MapIndex
from dsmbuild.landscape.objects import MM_PER_METRE, NO_OWNER, MapObject, MapPiece
from dsmbuild.landscape.partition import find_map_holes
from dsmbuild.landscape.squares import MAP_SQUARE_MM
from dsmbuild.landscape.tasks import FirstPassResult
from dsmbuild.landscape.water import WaterHistograms, water_levels
from dsmbuild.model import Bounds, Floats, overlap

#: Polygons that overlap by fewer m² than this in all get no warning, which would say 0.0 m².
MIN_REPORTED_MAP_OVERLAP = 0.05
#: The nearest ground to any node is at most this many millimetres further from the centre of its
#: square than the centre's own nearest ground is. It is a little more than the square's diagonal.
SPARSE_GROUND_MARGIN = 1.5 * MAP_SQUARE_MM

log = logging.getLogger(__name__)


class FirstPass:
    """The outcome of the first pass. The pieces of all squares are kept in a scratch file.

    Parameters
    ----------
    map_index : MapIndex
        The map. Each hole is given the next number and a free id in it.
    results : iterable of FirstPassResult
        The result of each square, in the order of ``map_index.squares``.
    ground_name : str
        The name of the input with the ground, for the message that it has none.
    step : float
        Water bodies that meet share a level if they differ by less than this many millimetres.

    Attributes
    ----------
    squares_by_object : dict
        For each object's number, the rising indices of the squares in which it has pieces.
    water_levels : dict
        The level of each water body in millimetres, by its number.
    unmeasured_water : set of int
        The water bodies with too few returns of their own to give a level.
    holes : dict
        The object that fills each hole in the map, by its number.
    """

    def __init__(
        self, map_index: MapIndex, results: Iterable[FirstPassResult], ground_name: str, step: float
    ) -> None:
        self._map_index = map_index
        self.squares_by_object: dict[int, list[int]] = defaultdict(list)
        self._water_histograms: dict[int, WaterHistograms] = defaultdict(WaterHistograms)
        self._confluences: set[tuple[int, int]] = set()
        # Each gap is a piece without an owner, with the index of its square.
        self._gaps: list[tuple[int, shapely.Polygon]] = []
        self._ground_by_square: list[Floats] = []
        self._overlap_area = 0
        self._sliver_count = 0
        self._store = FeatureStore(self._collect(results))

        self._sparse_ground = np.vstack(self._ground_by_square)
        if not len(self._sparse_ground):
            self.close()
            raise InputError(
                f"{ground_name}: has no ground under the map; check that they show one place, and "
                "name the ground with --ground-classes or --dtm, or classify it with dsmbuild label"
            )
        self._ground_tree = KDTree(self._sparse_ground[:, :2])

        self.water_levels = self._find_water_levels(step)
        self.unmeasured_water = {
            owner
            for owner, histograms in self._water_histograms.items()
            if histograms.measured_level is None
        }

        self.holes: dict[int, MapObject] = {}
        self._hole_pieces: dict[Bounds, list[MapPiece]] = defaultdict(list)
        self._fill_holes()
        self._report_repairs()

    def pieces_around(self, bounds: Bounds) -> list[MapPiece]:
        """Return the pieces whose boxes touch `bounds`, including those that fill holes."""
        pieces = []
        for square, own_pieces in self._store.around(bounds):
            pieces += own_pieces
            pieces += self._hole_pieces.get(square, [])
        return [piece for piece in pieces if overlap(piece.polygon.bounds, bounds)]

    def sparse_ground_around(self, square: Bounds) -> Floats:
        """Return sparse ground points that include the nearest one to any place in a square."""
        centre = np.add(square[:2], square[2:]) / 2
        distance, _ = self._ground_tree.query(centre)
        radius = distance + SPARSE_GROUND_MARGIN
        indices = self._ground_tree.query_ball_point(centre, radius, return_sorted=True)
        return self._sparse_ground[indices]

    def close(self) -> None:
        """Remove the scratch file."""
        self._store.close()

    def _collect(
        self, results: Iterable[FirstPassResult]
    ) -> Iterator[tuple[tuple[Bounds, list[MapPiece]], Bounds]]:
        """Add up the results, and yield each square with its pieces for the scratch file."""
        for square_index, (square, result) in enumerate(zip(self._map_index.squares, results)):
            pieces = []
            owners = set()
            for piece in result.partition.pieces:
                if piece.owner == NO_OWNER:
                    self._gaps.append((square_index, piece.polygon))
                else:
                    pieces.append(piece)
                    owners |= {piece.owner, piece.underside_owner}
            for owner in owners:
                self.squares_by_object[owner].append(square_index)

            for owner, histograms in result.water_histograms.items():
                self._water_histograms[owner] += histograms
            self._confluences |= result.confluences
            self._ground_by_square.append(result.sparse_ground)
            self._overlap_area += round(result.partition.overlap_area)
            self._sliver_count += result.partition.sliver_count
            yield (square, pieces), square

    def _find_water_levels(self, step: float) -> dict[int, float]:
        """Return the level of every water body.

        A body without any points on or around it takes the height of the ground that is nearest to
        the corner of its first square.
        """
        levels = water_levels(self._water_histograms, self._confluences, step=step)
        for owner in self._water_histograms.keys() - levels.keys():
            first_square = self._map_index.squares[self.squares_by_object[owner][0]]
            _, nearest = self._ground_tree.query(first_square[:2])
            levels[owner] = self._sparse_ground[nearest, 2]
        return levels

    def _fill_holes(self) -> None:
        """Make a terrain object of each hole in the map. The gaps in the hole become its pieces."""
        squares = self._map_index.squares
        gap_polygons = [polygon for _, polygon in self._gaps]
        inner_points = shapely.STRtree(shapely.point_on_surface(np.array(gap_polygons, object)))
        for hole in find_map_holes(gap_polygons, squares):
            number = self._add_hole(hole)
            gaps = [self._gaps[i] for i in np.sort(inner_points.query(hole, "contains"))]
            self.squares_by_object[number] = sorted({square_index for square_index, _ in gaps})
            for square_index, polygon in gaps:
                piece = MapPiece(number, deck_level=None, underside_owner=number, polygon=polygon)
                self._hole_pieces[squares[square_index]].append(piece)

    def _add_hole(self, hole: shapely.Polygon) -> int:
        """Add the object for a hole, named after its westernmost corner, and return its number."""
        number = len(self._map_index.kinds)
        self._map_index.kinds.append(LandClass.TERRAIN)
        x, y = np.divide(min(hole.exterior.coords), MM_PER_METRE)
        self.holes[number] = MapObject(
            number=number,
            id=self._map_index.ids.claim(f"hole_{x:.1f}_{y:.1f}"),
            kind=LandClass.TERRAIN,
            level=0,
            polygon=hole,
            attributes={},
        )
        return number

    def _report_repairs(self) -> None:
        """Warn of the slivers, overlaps and holes that the map had."""
        if self._sliver_count:
            log.warning("%d slivers between the map's polygons are closed", self._sliver_count)
        area = self._overlap_area / MM_PER_METRE**2
        if area >= MIN_REPORTED_MAP_OVERLAP:
            log.warning("the map's polygons overlap on %.1f m², which go to the smaller one", area)
        if self.holes:
            area = sum(hole.polygon.area for hole in self.holes.values()) / MM_PER_METRE**2
            log.warning(
                "%d holes in the map, of %.1f m² in all, are filled with terrain",
                len(self.holes),
                area,
            )
