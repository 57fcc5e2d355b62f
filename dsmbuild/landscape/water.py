"""One height for each water body, from what all its pieces have seen."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import shapely

from dsmbuild.landscape.objects import Piece
from dsmbuild.landscape.samples import Returns, thinned, within
from dsmbuild.model import GROUND_CLASS, Floats

BIN = 10  # mm
BANK = 2000  # mm around the water
RIPPLE = 150  # mm
FEWEST = 5  # cells with a return, for the water to count as seen


@dataclass
class Gauge:
    """Heights, counted in bins, so that those of any number of pieces add up."""

    surface: Counter[int] = field(default_factory=Counter)  # the lowest in each cell of the water
    banks: Counter[int] = field(default_factory=Counter)  # the ground around it

    def __add__(self, other: "Gauge") -> "Gauge":
        return Gauge(self.surface + other.surface, self.banks + other.banks)

    @property
    def seen(self) -> float | None:
        """The lowest layer of returns. Boats, trees and the edges of quays are all higher."""
        brim = _quantile(self.banks, 0.5) + RIPPLE if self.banks else np.inf
        low = Counter({z: count for z, count in self.surface.items() if z <= brim})
        if low.total() < FEWEST:
            return None
        layer = _quantile(low, 0.1)
        return _quantile(
            Counter({z: count for z, count in low.items() if abs(z - layer) <= RIPPLE}), 0.5
        )

    @property
    def level(self) -> float | None:
        """Water often returns nothing. It is then as high as it can be: at the foot of its banks."""
        return _quantile(self.banks, 0.02) if (seen := self.seen) is None and self.banks else seen


def gauged(water: list[Piece], decks: list[Piece], returns: Returns) -> dict[int, Gauge]:
    gauges: dict[int, Gauge] = {}
    covered = np.concatenate(
        [np.zeros(0, int), *(within(deck.polygon, returns.xyz) for deck in decks)]
    )
    for piece in water:
        inside, near = (
            within(area, returns.xyz)
            for area in (piece.polygon, piece.polygon.buffer(BANK, quad_segs=2))
        )
        banks = np.setdiff1d(near[returns.classes[near] == GROUND_CLASS], inside)
        inside = np.setdiff1d(inside, covered) if piece.deck is None else inside
        gauge = Gauge(
            _counted(thinned(returns.xyz[inside], returns.cell, 0)), _counted(returns.xyz[banks])
        )
        gauges[piece.owner] = gauges.get(piece.owner, Gauge()) + gauge
    return gauges


def confluences(water: list[Piece]) -> set[tuple[int, int]]:
    """The pairs of water bodies that meet on one level."""
    polygons = np.array([piece.polygon for piece in water], object)
    pairs = (
        (water[a], water[b]) for a, b in shapely.STRtree(polygons).query(polygons, "intersects").T
    )
    return {
        (one.owner, other.owner)
        for one, other in pairs
        if one.owner < other.owner and one.deck == other.deck
    }


def water_levels(
    gauges: Mapping[int, Gauge], pairs: Iterable[tuple[int, int]], *, step: float
) -> dict[int, float]:
    """Bodies that meet share a height if they differ by under `step`, or if one is unseen and could be that high."""
    bodies = {owner: [owner] for owner in gauges}
    pooled = dict(gauges)  # by the first of each body
    for one, other in sorted(pairs):
        first, second = bodies[one][0], bodies[other][0]
        if first != second and _are_one(pooled[first], pooled[second], step):
            pooled[first] += pooled.pop(second)
            bodies[first] += bodies[second]
            bodies |= dict.fromkeys(bodies[second], bodies[first])
    levels = {first: gauge.level for first, gauge in pooled.items()}
    return {
        owner: level for owner, body in bodies.items() if (level := levels[body[0]]) is not None
    }


def _are_one(one: Gauge, other: Gauge, step: float) -> bool:
    if (a := one.level) is None or (b := other.level) is None or abs(a - b) < step:
        return True
    lower, higher = (one, other) if a < b else (other, one)
    return higher.seen is None and lower.seen is not None


def _counted(xyz: Floats) -> Counter[int]:
    return Counter((np.rint(xyz[:, 2] / BIN).astype(int) * BIN).tolist())


def _quantile(counts: Counter[int], share: float) -> float:
    heights, totals = sorted(counts), np.cumsum([counts[z] for z in sorted(counts)])
    return heights[np.searchsorted(totals, share * totals[-1])]
