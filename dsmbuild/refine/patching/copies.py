"""Copy one file of a model in its own format, with some buildings patched."""

import os
from collections.abc import Iterable

from dsmbuild.io.models.cityjson_read import CityModel
from dsmbuild.io.models.documents import detect_model_format
from dsmbuild.refine.patching.changes import BuildingPatch, PatchesByDocument, PatchLosses
from dsmbuild.refine.patching.cityjson import patch_cityjson


def patch_file(
    model: CityModel,
    file_number: int,
    output: str,
    patches: Iterable[BuildingPatch],
    losses: PatchLosses,
) -> None:
    """Copy one of a model's files with the patches that belong to it, and add to `losses`."""
    own_patches: PatchesByDocument = {}
    for patch in patches:
        place = patch.replacements[0].place
        if place.file == file_number:
            own_patches.setdefault(place.document, []).append(patch)

    path = model.paths[file_number]
    format = detect_model_format(path)
    if format == "CityGML":
        from dsmbuild.refine.patching.citygml import patch_citygml

        images = patch_citygml(path, output, own_patches, losses)
    else:
        is_sequence = format == "CityJSONSeq"
        images = patch_cityjson(path, output, own_patches, losses, is_sequence=is_sequence)

    for image in images:
        if _finds_image(path, image) and not _finds_image(output, image):
            losses.images += 1


def _finds_image(model_path: str, image: str) -> bool:
    """Return whether the path of a texture's image leads to a file, from a model at this path."""
    return os.path.exists(os.path.join(os.path.dirname(model_path), image.strip()))
