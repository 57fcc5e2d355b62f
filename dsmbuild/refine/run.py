"""Refit the roofs of anyone's model to a DSM or a cloud, and copy all else."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from dsmbuild.assessment.run import batches_on_heights, require_overlap
from dsmbuild.convert import write
from dsmbuild.errors import InputError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import crs_from_reference
from dsmbuild.io.heights.opening import convert_to_metres, open_heights, resolve_crs
from dsmbuild.io.heights.source import HeightsLike
from dsmbuild.io.models.cityjson_read import CityModel, CityObject, Geometry, format_of, open_model
from dsmbuild.io.models.folder import JOURNAL, TileFolder
from dsmbuild.io.models.read import BUILDING_TYPES, read_buildings
from dsmbuild.io.models.target import OutputTarget, check_target
from dsmbuild.io.output import STDOUT, check_output, reporting_write_errors, staged_file
from dsmbuild.io.paths import AnyPath
from dsmbuild.model import Status, Units
from dsmbuild.params import Params
from dsmbuild.reconstruction.warmup import warm_up
from dsmbuild.refine.batch import NO_HEIGHTS, Refinement, Refitting, Result, Subject
from dsmbuild.refine.patching.changes import Losses, Patch
from dsmbuild.refine.patching.copies import patch_file, tell, tell_of_conversion
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.store import writer_settings

BATCH = 32  # buildings
NO_LOD2 = "it has no LoD2"
SUFFIXES = {"CityJSON": ".city.json", "CityJSONSeq": ".city.jsonl", "CityGML": ".gml"}

log = logging.getLogger(__name__)


def refine_model(
    model: AnyPath,
    heights: HeightsLike,
    output: AnyPath,
    *,
    format: str | None = None,
    overwrite: bool = False,
    crs: str | None = None,
    z_unit: str | None = None,
    building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None,
    ignore_classes: Iterable[int] | None = None,
    params: Params | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    isolate: bool = False,
    progress: Callable[[float], None] | None = None,
) -> list[Refinement]:
    """Copy a model with its LoD2 roofs refitted to the heights, and say what became of each building, in its order.

    `model` is CityJSON, CityJSONSeq, CityGML 1.0 or 2.0, or a folder of those. In the model's own format all that
    is not refitted passes through; a folder then needs a folder. `output` may also be "-" for standard output.
    `progress` is told the share that is done. `isolate` uses a worker process even for one job.
    """
    executor, opened = Executor.of(jobs, scheduler, isolate), open_model(path := os.fspath(model))
    source = open_heights(
        heights,
        LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes),
    )
    target, copies = _destination(opened, path, os.fspath(output), format, overwrite, source.paths)
    source, its_crs = resolve_crs(source, crs_from_reference(opened.crs), path, crs)
    source = convert_to_metres(source, z_unit, to_crs=crs_from_reference(opened.crs))
    stated = None if opened.crs or not source.crs else source.crs.to_wkt()
    if not copies:
        writer_settings(target, source.crs.to_wkt() if source.crs else None, None, lambda: None)

    everyone = list(_subjects(opened, opened.units(its_crs or source.crs)))
    results = [
        Result(Refinement(each.id, NO_HEIGHTS if each.geometries else NO_LOD2)) for each in everyone
    ]
    numbers = [k for k, each in enumerate(everyone) if each.geometries]
    if not numbers:
        raise InputError(
            f"{path}: has no buildings at LoD2; give a model that has, or make one with dsmbuild run"
        )
    require_overlap(opened, path, boxes := [everyone[k].bounds for k in numbers], source)

    warm_up()
    with batches_on_heights(np.array(boxes), source, BATCH) as tiles:
        batches = (
            Refitting(
                {numbers[k]: everyone[numbers[k]] for k in places},
                data,
                (params or Params()).refine,
            )
            for places, data in tiles
        )
        with closing(executor.results(lambda _: batches)) as done:
            for count, (number, result) in enumerate(done, 1):
                results[number] = result
                if progress:
                    progress(count / len(numbers))

    patches, losses = [patch for _, patch in results if patch], Losses()
    if copies:
        _copy(opened, copies, target, patches, losses)
    else:
        _convert(opened, target, crs or stated, patches, losses)
    refusals = (losses.refused.get(patch.key) if patch else None for _, patch in results)
    outcomes = [
        found.kept(reason) if reason else found for (found, _), reason in zip(results, refusals)
    ]
    losses.installations = sum(
        each.installations for each, found in zip(everyone, outcomes) if not found.reason
    )
    tell(losses)
    return outcomes


def _destination(
    model: CityModel,
    path: str,
    output: str,
    format: str | None,
    overwrite: bool,
    heights: list[str],
) -> tuple[OutputTarget, list[str]]:
    """The target, and the copy of each of the model's files, unless it has to be converted."""
    formats, inputs = set(map(format_of, model.paths)), [path, *model.paths, *heights]
    if output == STDOUT and not format and len(model.paths) == 1:
        (format,) = formats
    target = check_target(output, format, overwrite, None, inputs)
    if target.is_folder and (not format or formats == {target.format.name}):
        copies = [os.path.join(output, _name_of(each)) for each in model.paths]
        for copy in copies if os.path.isdir(output) else ():
            check_output(copy, overwrite, inputs)
        return target, copies
    return target, [output] * (
        not target.is_folder and len(model.paths) == 1 and formats == {target.format.name}
    )


def _name_of(path: str) -> str:
    """Standard input has no suffix, and a folder's reader would pass it over."""
    name = os.path.basename(path)
    return (
        name
        if name.lower().endswith((".json", ".jsonl", ".gml"))
        else name + SUFFIXES[format_of(path)]
    )


def _subjects(model: CityModel, units: Units) -> Iterator[Subject]:
    """Of each part, the geometries of its highest LoD from 2.0 to 2.3."""
    for family in model.families():
        if members := [each for each in family if each.kind in BUILDING_TYPES]:
            attributes = members[0].attributes
            is_ours = attributes.get("status") in tuple(Status) and "rmse_lod22" in attributes
            geometries = [geometry for member in members for geometry in _at_lod2(member)]
            installations = sum(each.kind == "BuildingInstallation" for each in family)
            yield Subject(
                members[0].id, geometries, attributes if is_ours else {}, units, installations
            )


def _at_lod2(member: CityObject) -> list[Geometry]:
    found = [
        each
        for each in member.geometries
        if each.lod[:1] == "2" and each.shells and len(each.shells[0].vertices)
    ]
    return [each for each in found if each.lod == max(other.lod for other in found)]


def _copy(
    model: CityModel, copies: list[str], target: OutputTarget, patches: list[Patch], losses: Losses
) -> None:
    """No file appears before all are whole."""
    if target.is_folder:
        with reporting_write_errors(target.path):
            os.makedirs(target.path, exist_ok=True)
    with ExitStack() as stack:
        for file, copy in enumerate(copies):
            patch_file(
                model,
                file,
                stack.enter_context(staged_file(copy, target.overwrite)),
                patches,
                losses,
            )
        if target.is_folder and os.path.exists(journal := os.path.join(target.path, JOURNAL)):
            # The tiles of the run that is overwritten would else be read along with the copies.
            with reporting_write_errors(target.path):
                with closing(TileFolder(target.path)) as earlier:
                    earlier.start({}, [], target.overwrite, target.inputs)
                os.remove(journal)


def _convert(
    model: CityModel, target: OutputTarget, crs: str | None, patches: list[Patch], losses: Losses
) -> None:
    tell_of_conversion(model, target.format.name)
    with (
        reporting_write_errors(target.path),
        tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder,
    ):
        copies = [
            os.path.join(folder, f"{k}-{os.path.basename(path)}")
            for k, path in enumerate(model.paths)
        ]
        for file, copy in enumerate(copies):
            patch_file(model, file, copy, patches, losses)
        losses.images = losses.textures = 0  # no texture is converted
        buildings = read_buildings(replace(model, paths=copies), crs)
        path = os.path.join(target.path, "") if target.is_folder else target.path
        write(
            buildings,
            path,
            format=target.format.name,
            overwrite=target.overwrite,
            inputs=target.inputs,
        )
