"""Find one level for each water body.

A water body may span many squares. Each square counts the heights on the water and on its banks in
histograms, which add up to those of the whole body. The level is the lowest layer of returns. Water
often returns nothing, and then lies as high as it can: at the foot of its banks.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from dsmbuild.landscape.objects import MapPiece
from dsmbuild.landscape.samples import SquarePoints, indices_in_polygon, thin_to_cells
from dsmbuild.model import Floats

#: The heights are counted in bins of this many millimetres.
WATER_HISTOGRAM_BIN = 10
#: The ground within this many millimetres of the water is its bank.
WATER_BANK_WIDTH = 2000
#: The returns from one water surface lie within this many millimetres of its level.
MAX_RIPPLE_HEIGHT = 150
#: With returns in fewer cells than this, a water surface counts as not measured.
MIN_WATER_CELLS = 5
#: The lowest layer of returns is looked for at this quantile, which is above stray low points.
WATER_LAYER_QUANTILE = 0.1
#: The foot of the banks lies at this quantile of their heights.
BANK_FOOT_QUANTILE = 0.02


@dataclass
class WaterHistograms:
    """The number of points at each height, in millimetres, on and around some water.

    Attributes
    ----------
    surface : Counter
        The lowest point in each cell of the water.
    banks : Counter
        The ground points around the water.
    """

    surface: Counter[int] = field(default_factory=Counter)
    banks: Counter[int] = field(default_factory=Counter)

    def __add__(self, other: "WaterHistograms") -> "WaterHistograms":
        return WaterHistograms(self.surface + other.surface, self.banks + other.banks)

    @property
    def measured_level(self) -> float | None:
        """The median of the lowest layer of returns, or None if there are too few.

        Boats, trees and the edges of quays are all higher than that layer.
        """
        low_returns = self.surface
        if self.banks:
            highest = _histogram_quantile(self.banks, 0.5) + MAX_RIPPLE_HEIGHT
            low_returns = _histogram_range(self.surface, -np.inf, highest)
        if low_returns.total() < MIN_WATER_CELLS:
            return None
        height = _histogram_quantile(low_returns, WATER_LAYER_QUANTILE)
        layer = _histogram_range(
            low_returns, height - MAX_RIPPLE_HEIGHT, height + MAX_RIPPLE_HEIGHT
        )
        return _histogram_quantile(layer, 0.5)

    @property
    def level(self) -> float | None:
        """The measured level, or else the foot of the banks, or None if neither has points."""
        measured_level = self.measured_level
        if measured_level is None and self.banks:
            return _histogram_quantile(self.banks, BANK_FOOT_QUANTILE)
        return measured_level


def count_water_heights(
    water: list[MapPiece], decks: list[MapPiece], points: SquarePoints
) -> dict[int, WaterHistograms]:
    """Return the histograms of the water in one square, by owner.

    Where one of the `decks` covers the water, the points show the deck and are left out.
    """
    is_ground = points.is_ground
    is_at_deck = np.zeros(len(points.xyz), bool)
    for deck in decks:
        is_at_deck[indices_in_polygon(deck.polygon, points.xyz)] = True

    histograms: dict[int, WaterHistograms] = defaultdict(WaterHistograms)
    for piece in water:
        inside = indices_in_polygon(piece.polygon, points.xyz)
        near = indices_in_polygon(piece.polygon.buffer(WATER_BANK_WIDTH, quad_segs=2), points.xyz)
        on_banks = np.setdiff1d(near[is_ground[near]], inside)
        on_water = inside if piece.is_deck else inside[~is_at_deck[inside]]
        lowest = thin_to_cells(points.xyz[on_water], points.cell, quantile=0)
        histograms[piece.owner] += WaterHistograms(
            surface=_height_histogram(lowest), banks=_height_histogram(points.xyz[on_banks])
        )
    return dict(histograms)


def find_confluences(water: list[MapPiece]) -> set[tuple[int, int]]:
    """Return the pairs of water bodies that meet on one level, with the lower number first."""
    polygons = np.array([piece.polygon for piece in water], object)
    pairs = set()
    for i, j in shapely.STRtree(polygons).query(polygons, "intersects").T:
        if water[i].owner < water[j].owner and water[i].deck_level == water[j].deck_level:
            pairs.add((water[i].owner, water[j].owner))
    return pairs


def water_levels(
    histograms: Mapping[int, WaterHistograms],
    confluences: Iterable[tuple[int, int]],
    *,
    step: float,
) -> dict[int, float]:
    """Find the level of each water body.

    Parameters
    ----------
    histograms : mapping
        The histograms of each whole water body, by owner.
    confluences : iterable of (int, int)
        The pairs of water bodies that meet.
    step : float
        Bodies that meet share one level if they differ by less than this many millimetres.

    Returns
    -------
    dict
        The level in millimetres by owner. A body is missing if no points lie on or around it.
    """
    groups = DisjointSet(histograms)
    # The histograms of a group are kept under its root.
    pooled = dict(histograms)
    for first, second in sorted(confluences):
        first_root, second_root = groups[first], groups[second]
        if first_root == second_root:
            continue
        if _share_a_level(pooled[first_root], pooled[second_root], step):
            groups.merge(first, second)
            total = pooled.pop(first_root) + pooled.pop(second_root)
            pooled[groups[first]] = total

    levels: dict[int, float] = {}
    for root, total in pooled.items():
        if (level := total.level) is not None:
            levels |= dict.fromkeys(groups.subset(root), level)
    return levels


def _share_a_level(first: WaterHistograms, second: WaterHistograms, step: float) -> bool:
    """Return whether two water bodies that meet have the same level."""
    first_level, second_level = first.level, second.level
    if first_level is None or second_level is None or abs(first_level - second_level) < step:
        return True
    # A level that comes from the banks is only an upper bound, so it yields to a measured one.
    lower, higher = (first, second) if first_level < second_level else (second, first)
    return higher.measured_level is None and lower.measured_level is not None


def _height_histogram(xyz: Floats) -> Counter[int]:
    """Count points by their height, rounded to a bin."""
    bins = np.rint(xyz[:, 2] / WATER_HISTOGRAM_BIN).astype(int)
    return Counter((bins * WATER_HISTOGRAM_BIN).tolist())


def _histogram_range(histogram: Counter[int], low: float, high: float) -> Counter[int]:
    """Return the bins from `low` up to and including `high`."""
    return Counter({z: count for z, count in histogram.items() if low <= z <= high})


def _histogram_quantile(histogram: Counter[int], share: float) -> float:
    """Return the lowest height that has at least this share of the points at or below it."""
    heights = sorted(histogram)
    totals = np.cumsum([histogram[z] for z in heights])
    return heights[np.searchsorted(totals, share * totals[-1])]
