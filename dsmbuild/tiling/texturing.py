"""Prepare the output of a run for an orthophoto."""

import logging
from collections.abc import Iterable

from dsmbuild.errors import OutputError
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.models.companions import check_companions
from dsmbuild.io.models.formats import TEXTURED_WRITERS
from dsmbuild.io.models.target import OutputTarget
from dsmbuild.io.output import STDOUT, refuse_to_replace_inputs
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.ortho import Orthophoto, open_orthophoto

#: An orthophoto as a user gives it: one or several rasters, or folders of those.
OrthoLike = AnyPath | Iterable[AnyPath]

log = logging.getLogger(__name__)


def open_ortho(ortho: OrthoLike | None, crs: str | None) -> Orthophoto | None:
    """Open the orthophoto of a run, if it has one. `crs` is the text of the model's CRS."""
    if ortho is None:
        return None
    return open_orthophoto(ortho, parse_crs(crs, "the model"))


def textured_target(
    target: OutputTarget, ortho: Orthophoto | None
) -> tuple[OutputTarget, Orthophoto | None]:
    """Return the target with its format's textured writer, and the photo for that writer.

    A format that cannot hold textures keeps its plain writer, and gets a notice and no photo.

    Raises
    ------
    OutputError
        If the images cannot be written, or the output would replace a file of the photo.
    """
    if ortho is None:
        return target, None
    photo_files = ortho.source_paths()
    target = target._replace(inputs=(*target.inputs, *photo_files))
    if target.path != STDOUT:
        refuse_to_replace_inputs(photo_files, target.path)

    name = target.format.name
    if name not in TEXTURED_WRITERS:
        choices = ", ".join(TEXTURED_WRITERS)
        log.warning("--ortho is not used: %s cannot hold textures, unlike %s", name, choices)
        return target, None
    format = target.format.textured()
    if format.has_companions and target.path == STDOUT:
        raise OutputError(
            f"textured {name} needs image files beside it, and cannot go to standard output; "
            "name a file with -o, or choose -f GLB, which holds its images"
        )
    if format.has_companions and not target.is_folder:
        check_companions(target.path, name == "OBJ", target.overwrite, target.inputs)
    return target._replace(format=format), ortho
