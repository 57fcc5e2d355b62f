"""Drape a photo over a stream of objects, in memory that does not grow with their number.

The place of a patch is not known until its atlas is packed. So objects wait until there are enough
patches to fill an atlas, and then go on in their order.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from dsmbuild.model import Bounds, Floats, Ints, enclosing_bounds, expand_bounds
from dsmbuild.texture.atlas import MAX_ATLAS_PIXELS, pack_shelves
from dsmbuild.texture.faces import PlanFaces
from dsmbuild.texture.patches import (
    PATCH_PADDING_PIXELS,
    Image,
    Patch,
    Photo,
    compact_groups,
    cut_patch,
)
from dsmbuild.texture.walls import choose_paint, roof_pixels

#: An atlas is packed once the waiting patches have this share of its area. Shelves waste the rest.
ATLAS_FILL_SHARE = 0.85
#: It is also packed once this many objects wait, however small their patches.
MAX_WAITING_OBJECTS = 5000
#: All ground in a square of this many metres shares a patch. These are the squares in which a
#: landscape is made, so no triangle of it crosses their sides.
GROUND_PATCH_METRES = 128

Item = TypeVar("Item")


class Drapable(NamedTuple):
    """An object that is to be draped.

    Attributes
    ----------
    faces : PlanFaces
        Its faces.
    plain_colour : (int, int, int)
        The sRGB colour for the part of a face that reaches beyond the photo.
    is_ground : bool
        Whether it is a part of a landscape's surface, and not a building.
    """

    faces: PlanFaces
    plain_colour: tuple[int, ...]
    is_ground: bool


class Skin(NamedTuple):
    """How the photo lies on the faces of one object.

    Attributes
    ----------
    atlases : (f,) int array
        The number of each face's atlas, from 1. It is 0 for a face without a texture.
    frames : (f, 4) array
        Where that atlas would lie on the map, if it were moved so that the face's patch is in its
        true place: its left, its bottom, its width and its height.
    wall_paint : str or None
        The key in `WALL_PAINTS` for a building that the photo shows.
    """

    atlases: Ints
    frames: Floats
    wall_paint: str | None

    def uv(self, faces: int | Ints, xy: Floats) -> Floats:
        """Return the texture coordinates of corners, from 0 to 1, with v from the bottom up.

        `xy` is (n, 2) for one face, or (t, n, 2) for an array of t faces.
        """
        frames = self.frames[faces][..., None, :]
        return (xy - frames[..., :2]) / frames[..., 2:]


@dataclass
class _Slot:
    """The `atlas` and the `frame` of a patch as `Skin` has them, once the patch is packed."""

    atlas: int = 0
    frame: tuple[float, float, float, float] = (0, 0, 1, 1)


class _CutObject(NamedTuple):
    """An object whose patches are cut: its number of faces, and those that lie in each patch."""

    face_count: int
    groups: list[tuple[Ints, _Slot]]
    wall_paint: str | None

    @property
    def is_packed(self) -> bool:
        return all(slot.atlas for _, slot in self.groups)

    def skin(self) -> Skin:
        atlases = np.zeros(self.face_count, int)
        frames = np.ones((self.face_count, 4))
        for faces, slot in self.groups:
            atlases[faces] = slot.atlas
            frames[faces] = slot.frame
        return Skin(atlases, frames, self.wall_paint)


class Draper:
    """Makes the atlases of one file.

    Parameters
    ----------
    photo : Photo
        The orthophoto.
    xy_unit : float
        The metres per map unit.
    store : callable
        Is given the number and the RGB image of each atlas, before any object that uses it.
    """

    def __init__(self, photo: Photo, xy_unit: float, store: Callable[[int, Image], None]) -> None:
        self._photo = photo
        self._square_width = GROUND_PATCH_METRES / xy_unit
        self._store = store
        self._atlas_count = 0
        self._unpacked: list[tuple[Patch, _Slot]] = []
        self._unpacked_pixels = 0
        self._squares: dict[tuple[int, int], _Slot | None] = {}

    def drape(self, objects: Iterable[tuple[Item, Drapable]]) -> Iterator[tuple[Item, Skin]]:
        """Yield each item, in the same order, with the skin of its faces."""
        waiting: deque[tuple[Item, _CutObject]] = deque()
        for item, drapable in objects:
            waiting.append((item, self._cut(drapable)))
            if len(waiting) >= MAX_WAITING_OBJECTS:
                self._pack_all()
            while waiting and waiting[0][1].is_packed:
                ready, cut = waiting.popleft()
                yield ready, cut.skin()
        self._pack_all()
        for ready, cut in waiting:
            yield ready, cut.skin()

    def _cut(self, drapable: Drapable) -> _CutObject:
        """Cut the patches of one object, and choose the paint of its walls."""
        rings, boxes, is_top = drapable.faces
        tops = np.flatnonzero(is_top)
        groups: list[tuple[Ints, _Slot]] = []
        unshared: list[Ints] = [tops] if len(tops) else []
        if drapable.is_ground:
            groups, unshared = self._share_squares(tops, boxes)

        roof_colours = [np.zeros((0, 3), np.uint8)]
        for faces, patch in self._own_patches(unshared, boxes):
            if not drapable.is_ground:
                roof_colours.append(roof_pixels(patch, (rings[face] for face in faces)))
            patch.rgba[~patch.has_data, :3] = drapable.plain_colour
            groups.append((faces, self._add(patch)))
        colours = np.concatenate(roof_colours)
        return _CutObject(len(boxes), groups, choose_paint(colours) if len(colours) else None)

    def _own_patches(self, face_sets: list[Ints], boxes: Floats) -> Iterator[tuple[Ints, Patch]]:
        """Yield patches for the faces that the photo reaches, each with its faces."""
        for face_set in face_sets:
            lattice = self._photo.lattice_in(enclosing_bounds(boxes[face_set]))
            if lattice is None:
                continue
            for faces in compact_groups(face_set, boxes, PATCH_PADDING_PIXELS * lattice.cell):
                patch = cut_patch(self._photo, enclosing_bounds(boxes[faces]))
                if patch is None:
                    continue
                reached = faces[patch.reaches(boxes[faces])]
                if len(reached):
                    yield reached, patch

    def _share_squares(
        self, faces: Ints, boxes: Floats
    ) -> tuple[list[tuple[Ints, _Slot]], list[Ints]]:
        """Sort faces of the ground by square. Return those with a shared patch, and the others."""
        centres = (boxes[faces, :2] + boxes[faces, 2:]) / 2
        squares = np.floor(centres / self._square_width).astype(int)
        shared = []
        unshared = []
        for col, row in np.unique(squares, axis=0).tolist():
            members = faces[(squares == (col, row)).all(axis=1)]
            # A millimetre of rounding disappears in the padding.
            room = expand_bounds(self._square_bounds(col, row), self._square_width * 1e-5)
            fits = (boxes[members, :2] >= room[:2]).all() and (boxes[members, 2:] <= room[2:]).all()
            slot = self._square_slot(col, row) if fits else None
            if slot:
                shared.append((members, slot))
            else:
                unshared.append(members)
        return shared, unshared

    def _square_bounds(self, col: int, row: int) -> Bounds:
        width = self._square_width
        return col * width, row * width, (col + 1) * width, (row + 1) * width

    def _square_slot(self, col: int, row: int) -> _Slot | None:
        """Return the slot of a square's patch, or None if the photo has a gap there.

        Each object fills a gap with its own colour, and so cannot share such a patch.
        """
        if (col, row) not in self._squares:
            patch = cut_patch(self._photo, self._square_bounds(col, row))
            self._squares[col, row] = self._add(patch) if patch and patch.has_data.all() else None
        return self._squares[col, row]

    def _add(self, patch: Patch) -> _Slot:
        """Let a patch wait for its atlas, and return the slot that it will get."""
        slot = _Slot()
        self._unpacked.append((patch, slot))
        self._unpacked_pixels += patch.rgba[..., 0].size
        while self._unpacked_pixels >= ATLAS_FILL_SHARE * MAX_ATLAS_PIXELS**2:
            self._pack_atlas()
        return slot

    def _pack_all(self) -> None:
        while self._unpacked:
            self._pack_atlas()

    def _pack_atlas(self) -> None:
        """Store an atlas of the waiting patches. Those that do not fit wait for the next."""
        places = pack_shelves([patch.rgba[..., 0].shape for patch, _ in self._unpacked])
        rows = max(place.row + place.rows for place in places.values())
        cols = max(place.col + place.cols for place in places.values())
        image = np.full((rows, cols, 3), 128, np.uint8)
        self._atlas_count += 1
        for index, place in places.items():
            patch, slot = self._unpacked[index]
            top, left = place.row, place.col
            image[top : top + place.rows, left : left + place.cols] = patch.rgba[..., :3]
            west = patch.left - left * patch.cell
            south = patch.top - (rows - top) * patch.cell
            slot.atlas = self._atlas_count
            slot.frame = (west, south, cols * patch.cell, rows * patch.cell)
            self._unpacked_pixels -= place.rows * place.cols
        self._unpacked = [(patch, slot) for patch, slot in self._unpacked if not slot.atlas]
        self._store(self._atlas_count, image)
