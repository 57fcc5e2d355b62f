"""Move blocks of touching footprints onto the heights.

Footprints that touch form a block, and move as one so that their party walls stay together. A
block's shift depends only on the outlines and the heights around a square that is fixed on the map.
It is therefore the same in every batch that holds one of the block's footprints.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dsmbuild.alignment.neighbourhoods import (
    ALIGNMENT_HEIGHTS_MARGIN,
    bounds_of_sides,
    heights_around,
    neighbourhood_at,
    neighbourhood_shift,
    sorted_sides,
)
from dsmbuild.alignment.shift_search import NO_SHIFT, Shift, block_shift, outer_walls
from dsmbuild.io.vectors.boxes import is_buildable
from dsmbuild.io.vectors.footprint_store import MAX_SIDE_LENGTH, FootprintStore
from dsmbuild.model import Bounds, Floats, Footprint, contains, enclosing_bounds, expand_bounds
from dsmbuild.outline import MAX_FOOTPRINT_SPAN
from dsmbuild.survey.survey import Heights

#: Outlines within this many metres of each other move together.
MAX_GAP_WITHIN_BLOCK = 0.15
#: The walls of a block are sampled this many metres apart.
BLOCK_WALL_SPACING = 0.7


@dataclass(frozen=True)
class FootprintGroups:
    """The blocks of some footprints, with all that a worker needs to align them.

    Attributes
    ----------
    blocks : list of (n, 4) array
        The sides of each block.
    block_numbers : list
        The number of each footprint's block, or None for a footprint without an outline.
    sides : (m, 4) array
        All sides in the neighbourhoods of the blocks.
    bounds : Bounds
        The area in which heights are needed.
    """

    blocks: list[Floats]
    block_numbers: list[int | None]
    sides: Floats
    bounds: Bounds

    @classmethod
    def around(
        cls, footprints: list[Footprint], bounds: Bounds, catalogue: FootprintStore
    ) -> "FootprintGroups":
        """Find the whole blocks of some footprints, which lie within `bounds`."""
        geometries = np.array([footprint.geometry for footprint in footprints], object)
        # A block may run on far beyond the bounds, so the search widens until it holds them all.
        reach = MAX_SIDE_LENGTH
        while True:
            searched = expand_bounds(bounds, reach)
            sides = sorted_sides(catalogue.sides_around(searched))
            blocks, block_numbers = _find_blocks(geometries, sides)
            boxes = [bounds_of_sides(block) for block in blocks]
            if reach > MAX_FOOTPRINT_SPAN or all(contains(searched, box) for box in boxes):
                break
            reach *= 2

        neighbourhoods = [_block_neighbourhood(block) for block in blocks]
        needed = enclosing_bounds([bounds, *boxes, *neighbourhoods])
        return cls(
            blocks=blocks,
            block_numbers=block_numbers,
            sides=sorted_sides(catalogue.sides_around(needed)),
            bounds=expand_bounds(needed, ALIGNMENT_HEIGHTS_MARGIN),
        )

    def shifts(self, heights: Heights) -> list[Shift]:
        """Return the shift of each footprint in metres."""
        common_shifts: dict[Bounds, Shift] = {}
        block_shifts = []
        for block in self.blocks:
            area = _block_neighbourhood(block)
            if area not in common_shifts:
                common_shifts[area] = neighbourhood_shift(area, self.sides, heights)
            walls = outer_walls(block, block, spacing=BLOCK_WALL_SPACING)
            surface = heights_around(bounds_of_sides(block), heights)
            block_shifts.append(block_shift(walls, surface, common_shifts[area]))
        return [
            NO_SHIFT if number is None else block_shifts[number] for number in self.block_numbers
        ]

    def for_footprint(self, place: int) -> "FootprintGroups":
        """Return the groups of only the footprint at one place in the list."""
        number = self.block_numbers[place]
        if number is None:
            return replace(self, blocks=[], block_numbers=[None])
        return replace(self, blocks=[self.blocks[number]], block_numbers=[0])


def _block_neighbourhood(block: Floats) -> Bounds:
    """Return the neighbourhood of a block, which is that of the start of its first side."""
    x, y = block[0, :2]
    return neighbourhood_at(x, y)


def _find_blocks(geometries: np.ndarray, sides: Floats) -> tuple[list[Floats], list[int | None]]:
    """Group the sides (n, 4) that touch, and keep the groups that belong to some geometries.

    The result is the `blocks` and the `block_numbers` of `FootprintGroups`.
    """
    lines = shapely.linestrings(sides.reshape(-1, 2, 2))
    tree = shapely.STRtree(lines)
    first, second = tree.query(lines, "dwithin", MAX_GAP_WITHIN_BLOCK)
    touching = coo_array((np.ones(len(first)), (first, second)), shape=(len(sides), len(sides)))
    _, components = connected_components(touching)

    # A geometry belongs to the component that passes through its first corner.
    number_by_component: dict[int, int] = {}
    block_numbers: list[int | None] = []
    for geometry, buildable in zip(geometries, is_buildable(shapely.bounds(geometries))):
        number = None
        if buildable:
            corner = shapely.points(shapely.get_coordinates(geometry)[:1])
            _, near_sides = tree.query(corner, "dwithin", MAX_GAP_WITHIN_BLOCK / 2)
            if len(near_sides):
                component = int(components[near_sides[0]])
                number = number_by_component.setdefault(component, len(number_by_component))
        block_numbers.append(number)
    return [sides[components == component] for component in number_by_component], block_numbers
