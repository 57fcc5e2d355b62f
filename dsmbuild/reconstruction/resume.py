"""Record what a run is made from, and check that an earlier run was made from the same.

The record is the header of the run's journal, whose format docs/scale.md describes.
"""

import hashlib
import logging
import operator
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from dsmbuild import __version__
from dsmbuild.edit.notation import EditFile
from dsmbuild.errors import OutputError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.fingerprint import fingerprint
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.formats import OutputFormat, WriterSettings
from dsmbuild.io.rasters.opening import source_files
from dsmbuild.io.rasters.ortho import Orthophoto
from dsmbuild.io.units import unit_name
from dsmbuild.model import Grid
from dsmbuild.params import Params, parameters
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.tiling.tiles import TILE_SIZE

#: The inputs in a record, and how a message says that each has changed.
RECORDED_INPUTS = {
    "heights": "the heights have changed",
    "dtm": "the DTM has changed",
    "footprints": "the selected footprints have changed",
    "topography": "the map has changed",
}
#: The options in a record. An option at its default is None, like one that an older record lacks.
RECORDED_OPTIONS = (
    "format",
    "lod",
    "block_if",
    "tile_size",
    "crs",
    "z_unit",
    "classes",
    "method",
    "co",
    "edits",
    "sensor",
    "align",
    "floor_field",
    "height_field",
    "ortho",
)

log = logging.getLogger(__name__)


def run_record(run: Run, format: OutputFormat, writer: WriterSettings) -> dict[str, Any]:
    """Return all that a run's output depends on. It holds no paths, so the files may move."""
    tile_size = run.tile_size or TILE_SIZE
    record = settings_record(run.heights, run.terrain, run.run_settings, format, writer, tile_size)
    inputs = {key: record[key] for key in ("dsmbuild", "heights", "dtm")}
    inputs["footprints"] = run.selection.footprints.digest()
    return inputs | record


def settings_record(
    heights: HeightSource,
    terrain: HeightSource | None,
    settings: RunSettings,
    format: OutputFormat,
    writer: WriterSettings,
    tile_size: int,
) -> dict[str, Any]:
    """Return all that a run's output depends on, except for its footprints or its map."""
    z_units = {file.z_unit for file in getattr(heights.data, "files", ())}
    classes = getattr(heights.data, "classes", LasClasses())
    creation_options = [f"{key}={value}" for key, value in sorted(writer.options.items())]
    record = {
        "dsmbuild": __version__,
        "heights": _heights_digest(heights),
        "dtm": _heights_digest(terrain) if terrain else None,
        "format": format.name,
        "lod": ",".join(settings.lods),
        "block_if": settings.block_if,
        "tile_size": tile_size,
        "crs": settings.crs,
        "z_unit": ",".join(sorted(map(unit_name, z_units))) if z_units - {1.0} else None,
        "classes": None if classes == LasClasses() else dumps(classes._asdict()),
        "method": None if settings.method == "raster" else settings.method,
        "sensor": None if settings.sensor == "auto" else settings.sensor,
        "align": "given" if settings.align else None,
        "floor_field": settings.floor_field,
        "height_field": settings.height_field,
        "co": " ".join(creation_options) or None,
        "edits": _describe_edits(settings.edits),
        "params": _parameter_values(settings.params),
    }
    if writer.ortho:
        record["ortho"] = _describe_ortho(writer.ortho)
    return record


def resumed_run(
    run: Run, format: OutputFormat, writer: WriterSettings, earlier: dict[str, Any], path: str
) -> Run:
    """Return the run with the earlier run's tiles, if it would give the same buildings."""
    run = replace(run, tile_size=run.tile_size or earlier.get("tile_size"))
    require_unchanged(run_record(run, format, writer), earlier, path)
    return run


def require_unchanged(now: dict[str, Any], earlier: dict[str, Any], path: str) -> None:
    """Raise `OutputError` unless two records agree, and name what has changed."""
    if any(key in now and key not in earlier for key in RECORDED_INPUTS):
        contents = _describe_contents(earlier)
        raise OutputError(f"{path}: holds {contents}, and no run to resume; use --overwrite")

    changes = []
    for key, change in RECORDED_INPUTS.items():
        if now.get(key) != earlier.get(key):
            changes.append(change)
    for key in RECORDED_OPTIONS:
        if now.get(key) != earlier.get(key):
            changes.append(f"{_option_name(key)} was {earlier.get(key) or 'not given'}")
    # A parameter that the earlier release lacked has its default.
    for key, value in _parameter_values(Params().updated(earlier["params"])).items():
        if now["params"][key] != value:
            changes.append(f"{key} was {value}")
    if changes:
        cause = " and ".join(changes)
        raise OutputError(
            f"{path}: cannot be resumed, since {cause}; undo that, or use --overwrite"
        )

    version = earlier["dsmbuild"]
    if version != __version__:
        log.warning("%s was begun with dsmbuild %s, whose roofs may differ a little", path, version)


def _describe_contents(record: dict[str, Any]) -> str:
    if "topography" in record:
        return "a landscape"
    if "heights" in record:
        return "buildings"
    return "a converted model or a damaged journal"


def _option_name(key: str) -> str:
    return "the choice of classes" if key == "classes" else f"--{key.replace('_', '-')}"


def _parameter_values(params: Params) -> dict[str, Any]:
    return {key: operator.attrgetter(key)(params) for key, _ in parameters()}


def _heights_digest(source: HeightSource) -> str:
    """Return a hash that changes with the heights and with their extent."""
    if isinstance(source.data, Grid):
        fingerprints = [hashlib.sha256(np.ascontiguousarray(source.data.z).data).hexdigest()]
    else:
        files = source.paths
        if not source.is_cloud:
            files = [file for path in source.paths for file in source_files(path)]
        fingerprints = [fingerprint(file) for file in files]
    return _json_hash([fingerprints, np.round(source.extents, 3).tolist()])


def _describe_edits(edits: EditFile) -> str | None:
    if edits == EditFile():
        return None
    contents = astuple(edits)
    if not edits.roofs:
        # An edit file of version 1 has no stored roofs, and a journal may hold its hash.
        contents = contents[:-1]
    return f"a file with the hash {_json_hash(contents)[:12]}"


def _describe_ortho(ortho: Orthophoto) -> str:
    """Return a text that changes with the photo's pixels and with its place on the map."""
    fingerprints = [fingerprint(path) for path in ortho.source_paths()]
    extents = np.round([file.bounds for file in ortho.files], 3).tolist()
    return f"a photo with the hash {_json_hash([fingerprints, extents])[:12]}"


def _json_hash(values: Any) -> str:
    return hashlib.sha256(dumps(values).encode()).hexdigest()
