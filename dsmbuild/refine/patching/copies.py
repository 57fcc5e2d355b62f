"""Copy a model with some buildings patched, in its own format."""

import logging
import os
import re
from collections.abc import Iterable

from dsmbuild.io.models.cityjson_read import CityModel, format_of, json_documents
from dsmbuild.io.models.read import BUILDING_TYPES
from dsmbuild.refine.patching.changes import Losses, Patch, Patches
from dsmbuild.refine.patching.cityjson import patch_cityjson

MOST_NAMES = 8  # in a notice

log = logging.getLogger(__name__)


def patch_file(
    model: CityModel, file: int, output: str, patches: Iterable[Patch], losses: Losses
) -> None:
    """Copy one of its files, with those of the patches that belong there."""
    its: Patches = {}
    for patch in patches:
        if (place := patch.replacements[0].place).file == file:
            its.setdefault(place.document, []).append(patch)
    if (format := format_of(path := model.paths[file])) == "CityGML":
        from dsmbuild.refine.patching.citygml import patch_citygml

        images = patch_citygml(path, output, its, losses)
    else:
        images = patch_cityjson(path, output, its, losses, is_sequence=format == "CityJSONSeq")
    for image in images:
        here, there = (
            os.path.exists(os.path.join(os.path.dirname(each), image.strip()))
            for each in (path, output)
        )
        losses.images += here and not there


def tell(losses: Losses) -> None:
    if losses.textures:
        log.warning("%d changed faces lose their texture", losses.textures)
    if losses.images:
        log.warning(
            "%d images of textures lie beside the model; copy them to the output", losses.images
        )
    if losses.vanished:
        log.warning(
            "%d faces vanish or join another, with their ids and attributes", losses.vanished
        )
    if losses.added:
        log.warning("%d walls are new", losses.added)
    if losses.installations:
        log.warning(
            "%d installations, such as chimneys, stay where they were on the old roof",
            losses.installations,
        )
    if losses.stale:
        names = ", ".join(repr(name) for name, _ in losses.stale.most_common(MOST_NAMES))
        more = " and others" * (len(losses.stale) > MOST_NAMES)
        log.warning(
            "%d attribute values are kept that may describe the old roof: %s",
            losses.stale.total(),
            names + more,
        )


def tell_of_conversion(model: CityModel, format: str) -> None:
    """Reading its buildings tells of the other city objects."""
    counts = {
        "ids of building parts": sum(
            each.kind in BUILDING_TYPES for family in model.families() for each in family[1:]
        ),
        "materials and textures": sum(map(_appearances, model.paths)),
    }
    log.warning(
        "%s is not laid out as the model is, so %sthe metadata and the surfaces' own attributes are left out; "
        "write the model's own format to keep them",
        format,
        "".join(f"{count} {what}, " for what, count in counts.items() if count),
    )


def _appearances(path: str) -> int:
    if format_of(path) == "CityGML":
        with open(path, "rb") as file:
            return sum(
                len(re.findall(rb"<(?:[\w.-]+:)?(?:X3DMaterial|\w+edTexture)\b", line))
                for line in file
            )
    found = (
        each.get("appearance") or {} for each in json_documents(path) if isinstance(each, dict)
    )
    return sum(len(each.get(kind) or ()) for each in found for kind in ("materials", "textures"))
