"""Drape the objects of one file with the run's orthophoto, and store the atlases as JPEG."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

import cv2

from dsmbuild.building import Building
from dsmbuild.io.models.companions import atlas_name
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.models.textured.materials import displayed_colour, plain_material
from dsmbuild.io.rasters.datasets import DatasetCache
from dsmbuild.io.rasters.ortho import Orthophoto
from dsmbuild.landform import Landform
from dsmbuild.model import ROOF, Bounds, Floats, Solid
from dsmbuild.texture.drape import Drapable, Draper, Skin
from dsmbuild.texture.faces import PlanFaces
from dsmbuild.texture.patches import Image, PixelLattice

#: The quality of an atlas, from 0 to 100. At 90 the loss is hard to see.
ATLAS_JPEG_QUALITY = 90
#: Texture coordinates are written with this many decimals, which is under a hundredth of a pixel.
UV_DECIMALS = 6

Draped = TypeVar("Draped")


class FaceLook(NamedTuple):
    """The look of one face of a solid, which is a texture or else a plain material.

    Attributes
    ----------
    atlas : int
        The number of its atlas, or 0.
    uv : list of (n, 2) array
        The texture coordinates of each ring, if it has an atlas.
    material : str or None
        The name of its material, if it has no atlas.
    """

    atlas: int
    uv: list[Floats]
    material: str | None


class _OpenPhoto(NamedTuple):
    """An orthophoto whose files stay open, as the `Photo` that `dsmbuild.texture` asks for."""

    ortho: Orthophoto
    datasets: DatasetCache

    def lattice_in(self, bounds: Bounds) -> PixelLattice | None:
        files = self.ortho.files_in(bounds)
        if not files:
            return None
        finest = min(files, key=lambda file: file.cell)
        left, _, _, top = finest.bounds
        return PixelLattice(left, top, finest.cell)

    def read(self, bounds: Bounds, shape: tuple[int, int]) -> Image:
        return self.ortho.read(bounds, shape, self.datasets)


class FileDraping:
    """The draping of one file. `store` is given the number and the JPEG bytes of each atlas."""

    def __init__(self, frame: CoordinateFrame, store: Callable[[int, bytes], None]) -> None:
        self.frame = frame
        self.atlas_count = 0
        self._store = store
        self._untextured = 0

    @classmethod
    def beside(cls, frame: CoordinateFrame, model: str) -> "FileDraping":
        """Return a draping that writes its atlases as files beside a model."""

        def store(number: int, jpeg: bytes) -> None:
            path = os.path.join(os.path.dirname(model), atlas_name(model, number))
            with open(path, "wb") as out:
                out.write(jpeg)

        return cls(frame, store)

    def notes(self) -> dict[str, Any]:
        """Return the writer's notes: the number of objects that the photo misses, if any."""
        return {"untextured": self._untextured} if self._untextured else {}

    def skins(
        self, objects: Iterable[tuple[Draped, PlanFaces, str | None]]
    ) -> Iterator[tuple[Draped, Skin]]:
        """Yield each object with its skin. Each comes in with its faces and any land class."""
        ortho = self.frame.settings.ortho
        assert ortho
        drapables = (
            ((item, faces.is_top.any()), _drapable(faces, land_class))
            for item, faces, land_class in objects
        )
        with closing(DatasetCache()) as datasets:
            draper = Draper(_OpenPhoto(ortho, datasets), self.frame.units.xy, self._store_atlas)
            for (item, has_top), skin in draper.drape(drapables):
                if has_top and not skin.atlases.any():
                    self._untextured += 1
                yield item, skin

    def looks(
        self, buildings: Iterable[Building], solids_of: Callable[[Building], Sequence[Solid]]
    ) -> Iterator[tuple[Building, list[list[FaceLook]]]]:
        """Yield each building with the looks of the faces of each of `solids_of(building)`.

        A building that the photo misses has an empty list.
        """
        objects = (
            (building, PlanFaces.of_solids(building, solids_of(building)), _land_class(building))
            for building in buildings
        )
        for building, skin in self.skins(objects):
            solids = solids_of(building) if skin.atlases.any() else []
            yield building, list(_face_looks(solids, skin, _land_class(building)))

    def _store_atlas(self, number: int, rgb: Image) -> None:
        # Colour at full resolution keeps each block of the JPEG apart from the next.
        options = [cv2.IMWRITE_JPEG_QUALITY, ATLAS_JPEG_QUALITY]
        options += [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444]
        _, jpeg = cv2.imencode(".jpg", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR, dst=rgb), options)
        self._store(number, jpeg.tobytes())
        self.atlas_count = number


def _land_class(building: Building) -> str | None:
    return building.kind if isinstance(building, Landform) else None


def _drapable(faces: PlanFaces, land_class: str | None) -> Drapable:
    colour = displayed_colour(plain_material(is_roof=True, land_class=land_class))
    plain_colour = tuple(round(255 * channel) for channel in colour)
    return Drapable(faces, plain_colour, is_ground=land_class is not None)


def _face_looks(
    solids: Sequence[Solid], skin: Skin, land_class: str | None
) -> Iterator[list[FaceLook]]:
    """Yield the looks of the faces of each solid. The skin counts the faces of all solids."""
    number = 0
    for solid in solids:
        xy = solid.xyz[:, :2]
        looks = []
        for face, kind in zip(solid.faces, solid.surfaces):
            if atlas := int(skin.atlases[number]):
                uv = [skin.uv(number, xy[ring]).round(UV_DECIMALS) for ring in face]
                looks.append(FaceLook(atlas, uv, material=None))
            else:
                material = plain_material(kind == ROOF, land_class, skin.wall_paint)
                looks.append(FaceLook(atlas=0, uv=[], material=material))
            number += 1
        yield looks
