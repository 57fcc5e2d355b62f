"""Tell the user what the refined copy of a model lacks."""

import logging
import re

from dsmbuild.io.models.cityjson_read import CityModel
from dsmbuild.io.models.documents import detect_model_format, json_documents
from dsmbuild.io.models.read import BUILDING_TYPES
from dsmbuild.refine.patching.changes import PatchLosses

#: A notice names at most this many of the attributes that may be out of date.
MAX_STALE_ATTRIBUTES_NAMED = 8
#: The opening tag of a material or a texture in CityGML, with any prefix.
APPEARANCE_TAG_PATTERN = re.compile(rb"<(?:[\w.-]+:)?(?:X3DMaterial|\w+edTexture)\b")

log = logging.getLogger(__name__)


def log_losses(losses: PatchLosses) -> None:
    """Log a warning for each kind of loss that has occurred."""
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
        commonest = losses.stale.most_common(MAX_STALE_ATTRIBUTES_NAMED)
        names = ", ".join(repr(name) for name, _ in commonest)
        if len(losses.stale) > len(commonest):
            names += " and others"
        log.warning(
            "%d attribute values are kept that may describe the old roof: %s",
            losses.stale.total(),
            names,
        )


def log_conversion(model: CityModel, format: str) -> None:
    """Warn of what a conversion to another format leaves out.

    City objects other than buildings are not mentioned, since reading the buildings tells of them.
    """
    part_count = 0
    for family in model.families():
        part_count += sum(member.kind in BUILDING_TYPES for member in family[1:])
    counts = {
        "ids of building parts": part_count,
        "materials and textures": sum(_count_appearances(path) for path in model.paths),
    }
    log.warning(
        "%s is not laid out as the model is, so %sthe metadata and the surfaces' own attributes "
        "are left out; write the model's own format to keep them",
        format,
        "".join(f"{count} {what}, " for what, count in counts.items() if count),
    )


def _count_appearances(path: str) -> int:
    """Return the number of materials and textures in a file."""
    if detect_model_format(path) == "CityGML":
        with open(path, "rb") as file:
            return sum(len(APPEARANCE_TAG_PATTERN.findall(line)) for line in file)
    count = 0
    for document in json_documents(path):
        if isinstance(document, dict):
            appearance = document.get("appearance") or {}
            count += len(appearance.get("materials") or ())
            count += len(appearance.get("textures") or ())
    return count
