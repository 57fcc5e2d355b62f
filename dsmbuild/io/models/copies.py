"""Copy a model with some buildings patched, in its own format."""

import logging
import re
from collections.abc import Iterable

from dsmbuild.io.models.cityjson_patch import patch_cityjson
from dsmbuild.io.models.cityjson_read import Model, format_of, json_documents
from dsmbuild.io.models.patch import Losses, Patch, Patches
from dsmbuild.io.models.read import KINDS

MOST_NAMES = 8  # in a notice

log = logging.getLogger(__name__)


def patch_file(model: Model, file: int, output: str, patches: Iterable[Patch], losses: Losses) -> None:
    """Copy one of its files, with those of the patches that belong there."""
    its: Patches = {}
    for patch in patches:
        if (place := patch.replacements[0].place).file == file:
            its.setdefault(place.document, []).append(patch)
    if format_of(model.paths[file]) != "CityGML":
        return patch_cityjson(model.paths[file], output, its, losses)
    from dsmbuild.io.models.citygml_patch import patch_citygml

    return patch_citygml(model.paths[file], output, its, losses)


def tell(losses: Losses) -> None:
    if losses.textures:
        log.warning("%d changed faces lose their texture", losses.textures)
    if losses.vanished or losses.added:
        log.warning(
            "%d faces vanish or join another, with their ids and attributes, and %d walls are new",
            losses.vanished,
            losses.added,
        )
    if losses.stale:
        names = ", ".join(repr(name) for name, _ in losses.stale.most_common(MOST_NAMES))
        more = " and others" * (len(losses.stale) > MOST_NAMES)
        log.warning(
            "%d attribute values are kept that may describe the old roof: %s", losses.stale.total(), names + more
        )


def tell_of_conversion(model: Model, format: str) -> None:
    """Reading its buildings tells of the other city objects."""
    parts = sum(each.kind in KINDS for family in model.families() for each in family[1:])
    log.warning(
        "%s is not laid out as the model is, so %d ids of building parts, %d materials and textures, and the metadata "
        "and the surfaces' own attributes are left out; write the model's own format to keep them",
        format,
        parts,
        sum(map(_appearances, model.paths)),
    )


def _appearances(path: str) -> int:
    if format_of(path) == "CityGML":
        with open(path, "rb") as file:
            return sum(len(re.findall(rb"<(?:[\w.-]+:)?(?:X3DMaterial|\w+edTexture)\b", line)) for line in file)
    found = (document.get("appearance") or {} for document in json_documents(path))
    return sum(len(each.get(kind) or ()) for each in found for kind in ("materials", "textures"))
