"""Write a refined model: as a patched copy of each file, or converted to another format."""

import os
import tempfile
from contextlib import ExitStack, closing
from dataclasses import replace

from dsmbuild.convert import write
from dsmbuild.io.models.cityjson_read import CityModel
from dsmbuild.io.models.documents import detect_model_format
from dsmbuild.io.models.folder import JOURNAL, TileFolder
from dsmbuild.io.models.read import read_buildings
from dsmbuild.io.models.target import OutputTarget, check_target
from dsmbuild.io.output import STDOUT, check_output, reporting_write_errors, staged_file
from dsmbuild.refine.patching.changes import BuildingPatch, PatchLosses
from dsmbuild.refine.patching.copies import patch_file
from dsmbuild.refine.patching.notices import log_conversion

#: A copy in a folder gets the suffix of its format if the original has none.
PATCHED_COPY_SUFFIXES = {"CityJSON": ".city.json", "CityJSONSeq": ".city.jsonl", "CityGML": ".gml"}


def choose_destination(
    model: CityModel,
    model_path: str,
    output: str,
    format: str | None,
    overwrite: bool,
    height_paths: list[str],
) -> tuple[OutputTarget, list[str]]:
    """Check the output, and decide whether the model is copied or converted.

    Returns
    -------
    target : OutputTarget
        The output and its format.
    copy_paths : list of str
        The path of the copy of each of the model's files. It is empty if the model is converted.
    """
    model_formats = {detect_model_format(path) for path in model.paths}
    inputs = [model_path, *model.paths, *height_paths]
    is_one_file = len(model.paths) == 1
    if output == STDOUT and not format and is_one_file:
        (format,) = model_formats
    target = check_target(output, format, overwrite, None, inputs)
    is_own_format = model_formats == {target.format.name}

    if target.is_folder and (is_own_format or not format):
        copy_paths = [os.path.join(output, _copy_name(path)) for path in model.paths]
        if os.path.isdir(output):
            for copy_path in copy_paths:
                check_output(copy_path, overwrite, inputs)
        return target, copy_paths
    if is_own_format and is_one_file:
        return target, [output]
    return target, []


def _copy_name(path: str) -> str:
    """Return the name for a file's copy in a folder.

    Standard input has no suffix, and the folder's reader would pass over a copy without one.
    """
    name = os.path.basename(path)
    if name.lower().endswith((".json", ".jsonl", ".gml")):
        return name
    return name + PATCHED_COPY_SUFFIXES[detect_model_format(path)]


def write_copies(
    model: CityModel, patches: list[BuildingPatch], target: OutputTarget, copy_paths: list[str]
) -> PatchLosses:
    """Write a patched copy of each of the model's files. None appears before all are whole."""
    if target.is_folder:
        with reporting_write_errors(target.path):
            os.makedirs(target.path, exist_ok=True)
    losses = PatchLosses()
    with ExitStack() as stack:
        for file_number, copy_path in enumerate(copy_paths):
            scratch_path = stack.enter_context(staged_file(copy_path, target.overwrite))
            patch_file(model, file_number, scratch_path, patches, losses)
        if target.is_folder:
            _remove_earlier_run(target)
    return losses


def _remove_earlier_run(target: OutputTarget) -> None:
    """Remove the tiles and the journal of a run, which would be read along with the copies."""
    journal = os.path.join(target.path, JOURNAL)
    if not os.path.exists(journal):
        return
    with reporting_write_errors(target.path):
        with closing(TileFolder(target.path)) as folder:
            folder.start({}, [], target.overwrite, target.inputs)
        os.remove(journal)


def write_converted(
    model: CityModel, patches: list[BuildingPatch], target: OutputTarget, crs: str | None
) -> PatchLosses:
    """Patch the model into scratch files, and write their buildings in the target's format.

    `crs` is for a model that states none.
    """
    log_conversion(model, target.format.name)
    losses = PatchLosses()
    with (
        reporting_write_errors(target.path),
        tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder,
    ):
        scratch_paths = []
        for file_number, path in enumerate(model.paths):
            scratch_path = os.path.join(folder, f"{file_number}-{os.path.basename(path)}")
            patch_file(model, file_number, scratch_path, patches, losses)
            scratch_paths.append(scratch_path)
        write(
            read_buildings(replace(model, paths=scratch_paths), crs),
            os.path.join(target.path, "") if target.is_folder else target.path,
            format=target.format.name,
            overwrite=target.overwrite,
            inputs=target.inputs,
        )
    # A conversion keeps no texture at all, and its own notice has said so.
    return replace(losses, images=0, textures=0)
