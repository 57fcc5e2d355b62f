"""Move blocks of touching footprints onto the heights.

A block's shift depends only on the outlines and the heights around a square that is fixed on the
map. So it is the same in every batch that holds one of its footprints.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dsmbuild.alignment.neighbourhoods import (
    RIM,
    bounds_of_sides,
    heights_around,
    neighbourhood_of,
    shift_in,
    sorted_sides,
)
from dsmbuild.alignment.shift_search import NO_SHIFT, Shift, block_shift, outer_walls
from dsmbuild.io.vectors.footprint_store import MAX_SIDE_LENGTH, FootprintStore
from dsmbuild.io.vectors.selection import is_buildable
from dsmbuild.model import Bounds, Floats, Footprint, contains, enclosing, grown
from dsmbuild.outline import MAX_FOOTPRINT_SPAN
from dsmbuild.survey.survey import Heights

#: Outlines that are closer than this many metres move together.
TOUCHING = 0.15
#: The walls of a block are sampled this many metres apart.
SPACING = 0.7


@dataclass(frozen=True)
class FootprintGroups:
    """What a worker needs to align some footprints.

    Attributes
    ----------
    blocks : list of (n, 4) array
        The sides of each block.
    owners : list
        The number of each footprint's block, or None for one without an outline.
    sides : (m, 4) array
        All sides in the neighbourhoods of the blocks.
    bounds : Bounds
        The area in which heights are needed.
    """

    blocks: list[Floats]
    owners: list[int | None]
    sides: Floats
    bounds: Bounds

    @classmethod
    def around(
        cls, footprints: list[Footprint], bounds: Bounds, catalogue: FootprintStore
    ) -> "FootprintGroups":
        """Find the whole blocks of some footprints, which lie within `bounds`."""
        geometries = np.array([footprint.geometry for footprint in footprints], object)
        reach = MAX_SIDE_LENGTH
        while True:
            searched = grown(bounds, reach)
            blocks, owners = _blocks_of(geometries, sorted_sides(catalogue.sides_around(searched)))
            boxes = [bounds_of_sides(block) for block in blocks]
            if reach > MAX_FOOTPRINT_SPAN or all(contains(searched, box) for box in boxes):
                break
            reach *= 2
        needed = enclosing([bounds, *boxes, *(neighbourhood_of(*block[0, :2]) for block in blocks)])
        return cls(blocks, owners, sorted_sides(catalogue.sides_around(needed)), grown(needed, RIM))

    def shifts(self, heights: Heights) -> list[Shift]:
        """Return the shift of each footprint in metres."""
        commons: dict[Bounds, Shift] = {}
        found = []
        for block in self.blocks:
            area = neighbourhood_of(*block[0, :2])
            if area not in commons:
                commons[area] = shift_in(area, self.sides, heights)
            walls = outer_walls(block, block, spacing=SPACING)
            found.append(
                block_shift(walls, heights_around(bounds_of_sides(block), heights), commons[area])
            )
        return [NO_SHIFT if owner is None else found[owner] for owner in self.owners]

    def of_one(self, place: int) -> "FootprintGroups":
        """Return what the footprint at one place needs."""
        owner = self.owners[place]
        if owner is None:
            return FootprintGroups([], [None], self.sides, self.bounds)
        return FootprintGroups([self.blocks[owner]], [0], self.sides, self.bounds)


def _blocks_of(geometries: np.ndarray, sides: Floats) -> tuple[list[Floats], list[int | None]]:
    """Group the sides that touch, and return the groups of some geometries and that of each."""
    lines = shapely.linestrings(sides.reshape(-1, 2, 2))
    tree = shapely.STRtree(lines)
    one, other = tree.query(lines, "dwithin", TOUCHING)
    groups = connected_components(coo_array((np.ones(len(one)), (one, other)), (len(sides),) * 2))[
        1
    ]
    numbers: dict[int, int] = {}
    owners: list[int | None] = []
    for geometry, buildable in zip(geometries, is_buildable(shapely.bounds(geometries))):
        corner = shapely.get_coordinates(geometry if buildable else None)[:1]
        near = tree.query(shapely.points(corner), "dwithin", TOUCHING / 2)[1]
        owners.append(numbers.setdefault(int(groups[near[0]]), len(numbers)) if len(near) else None)
    return [sides[groups == group] for group in numbers], owners
