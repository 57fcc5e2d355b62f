"""What a run is made from, and whether an earlier one was made from the same."""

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
from dsmbuild.io.units import unit_name
from dsmbuild.model import Grid
from dsmbuild.params import Params, parameters
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.tiling.tiles import TILE_SIZE

INPUTS = {
    "heights": "the heights have",
    "dtm": "the DTM has",
    "footprints": "the selected footprints have",
    "topography": "the map has",
}
# A run that was stored without one of these has None.
OPTIONS = (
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
)

log = logging.getLogger(__name__)


def made_from(plan: Run, format: OutputFormat, settings: WriterSettings) -> dict[str, Any]:
    """All that the output depends on. It holds no paths, so inputs and output may move."""
    record = settings_record(
        plan.heights, plan.terrain, plan.run_settings, format, settings, plan.tile_size or TILE_SIZE
    )
    return (
        dict.fromkeys(("dsmbuild", "heights", "dtm"))
        | {"footprints": plan.selection.footprints.digest()}
        | record
    )


def settings_record(
    heights: HeightSource,
    terrain: HeightSource | None,
    run_settings: RunSettings,
    format: OutputFormat,
    settings: WriterSettings,
    tile_size: int,
) -> dict[str, Any]:
    """That, but for the polygons."""
    units = {file.z_unit for file in getattr(heights.data, "files", ())}
    classes = getattr(heights.data, "classes", LasClasses())
    return {
        "dsmbuild": __version__,
        "heights": _digest(heights),
        "dtm": terrain and _digest(terrain),
        "format": format.name,
        "lod": ",".join(run_settings.lods),
        "block_if": run_settings.block_if,
        "tile_size": tile_size,
        "crs": run_settings.crs,
        "z_unit": ",".join(sorted(map(unit_name, units))) if units - {1.0} else None,
        "classes": None if classes == LasClasses() else dumps(classes._asdict()),
        "method": None if run_settings.method == "raster" else run_settings.method,
        "sensor": None if run_settings.sensor == "auto" else run_settings.sensor,
        "align": "given" if run_settings.align else None,
        "floor_field": run_settings.floor_field,
        "height_field": run_settings.height_field,
        "co": " ".join(f"{key}={value}" for key, value in sorted(settings.options.items())) or None,
        "edits": None
        if (edits := run_settings.edits) == EditFile()
        else f"a file with the hash {_edits_hash(edits)[:12]}",
        "params": _values(run_settings.params),
    }


def continuing(
    plan: Run, format: OutputFormat, settings: WriterSettings, earlier: dict[str, Any], path: str
) -> Run:
    """The plan with the earlier run's tiles. Raises unless it would give the same buildings."""
    plan = replace(plan, tile_size=plan.tile_size or earlier.get("tile_size"))
    require_unchanged(made_from(plan, format, settings), earlier, path)
    return plan


def require_unchanged(now: dict[str, Any], earlier: dict[str, Any], path: str) -> None:
    if any(key in now and key not in earlier for key in INPUTS):
        holds = (
            "a landscape"
            if "topography" in earlier
            else "buildings"
            if "heights" in earlier
            else "a converted model or a damaged journal"
        )
        raise OutputError(f"{path}: holds {holds}, and no run to resume; use --overwrite")
    params = _values(Params().updated(earlier["params"]))
    changes = [
        f"{subject} changed" for key, subject in INPUTS.items() if now.get(key) != earlier.get(key)
    ]
    changed = [key for key in OPTIONS if now[key] != earlier.get(key)]
    changes += [f"{_option(key)} was {earlier.get(key) or 'not given'}" for key in changed]
    changes += [
        f"{key} was {value}" for key, value in params.items() if now["params"][key] != value
    ]
    if changes:
        raise OutputError(
            f"{path}: cannot be resumed, since {' and '.join(changes)}; undo that, or use --overwrite"
        )
    if earlier["dsmbuild"] != __version__:
        log.warning(
            "%s was begun with dsmbuild %s, whose roofs may differ a little",
            path,
            earlier["dsmbuild"],
        )


def _option(key: str) -> str:
    return "the choice of classes" if key == "classes" else f"--{key.replace('_', '-')}"


def _values(params: Params) -> dict[str, Any]:
    return {key: operator.attrgetter(key)(params) for key, _ in parameters()}


def _digest(source: HeightSource) -> str:
    if isinstance(source.data, Grid):
        prints = [hashlib.sha256(np.ascontiguousarray(source.data.z).data).hexdigest()]
    else:
        prints = [
            fingerprint(file)
            for path in source.paths
            for file in ([path] if source.is_cloud else source_files(path))
        ]
    return _hash([prints, np.round(source.extents, 3).tolist()])


def _edits_hash(edits: EditFile) -> str:
    """A file without stored roofs keeps the hash that a journal of an earlier release has for it."""
    return _hash(astuple(edits)[: None if edits.roofs else -1])


def _hash(values: Any) -> str:
    return hashlib.sha256(dumps(values).encode()).hexdigest()
