"""What a run is made from, and whether an earlier one was made from the same."""

import hashlib
import json
import logging
import operator
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from dsmbuild import __version__
from dsmbuild.errors import OutputError
from dsmbuild.io.buildings import Format, Settings
from dsmbuild.io.classes import Classes
from dsmbuild.io.fingerprint import fingerprint
from dsmbuild.io.raster_open import sources_of
from dsmbuild.io.units import unit_name
from dsmbuild.model import Grid
from dsmbuild.params import Params, parameters
from dsmbuild.pipeline.inputs import Source
from dsmbuild.pipeline.plan import TILE_SIZE, Plan
from dsmbuild.roof.notation import Edits

INPUTS = {"heights": "the heights have", "dtm": "the DTM has", "footprints": "the selected footprints have"}
# A run that was stored without one of these has None.
OPTIONS = ("format", "lod", "block_if", "tile_size", "crs", "z_unit", "classes", "method", "co", "edits")

log = logging.getLogger(__name__)


def made_from(plan: Plan, format: Format, settings: Settings) -> dict[str, Any]:
    """All that the output depends on. It holds no paths, so inputs and output may move."""
    units = {file.z_unit for file in getattr(plan.heights.data, "files", ())}
    classes = getattr(plan.heights.data, "classes", Classes())
    return {
        "dsmbuild": __version__,
        "heights": _digest(plan.heights),
        "dtm": plan.terrain and _digest(plan.terrain),
        "footprints": plan.selection.footprints.digest(),
        "format": format.name,
        "lod": ",".join(plan.recipe.lods),
        "block_if": plan.recipe.block_if,
        "tile_size": plan.tile_size or TILE_SIZE,
        "crs": plan.recipe.crs,
        "z_unit": ",".join(sorted(map(unit_name, units))) if units - {1.0} else None,
        "classes": None if classes == Classes() else json.dumps(classes._asdict()),
        "method": None if plan.recipe.method == "raster" else plan.recipe.method,
        "co": " ".join(f"{key}={value}" for key, value in sorted(settings.options.items())) or None,
        "edits": None
        if (edits := plan.recipe.edits) == Edits()
        else f"a file with the hash {_hash(astuple(edits))[:12]}",
        "params": _values(plan.recipe.params),
    }


def continuing(plan: Plan, format: Format, settings: Settings, earlier: dict[str, Any], path: str) -> Plan:
    """The plan with the earlier run's tiles. Raises unless it would give the same buildings."""
    if "footprints" not in earlier:
        raise OutputError(f"{path}: holds a converted model, and no run to resume; use --overwrite")
    plan = replace(plan, tile_size=plan.tile_size or earlier["tile_size"])
    now, params = made_from(plan, format, settings), _values(Params().updated(earlier["params"]))
    changes = [f"{subject} changed" for key, subject in INPUTS.items() if now[key] != earlier[key]]
    changed = [key for key in OPTIONS if now[key] != earlier.get(key)]
    changes += [f"{_option(key)} was {earlier.get(key) or 'not given'}" for key in changed]
    changes += [f"{key} was {value}" for key, value in params.items() if now["params"][key] != value]
    if changes:
        raise OutputError(f"{path}: cannot be resumed, since {' and '.join(changes)}; undo that, or use --overwrite")
    if earlier["dsmbuild"] != __version__:
        log.warning("%s was begun with dsmbuild %s, whose roofs may differ a little", path, earlier["dsmbuild"])
    return plan


def _option(key: str) -> str:
    return "the choice of classes" if key == "classes" else f"--{key.replace('_', '-')}"


def _values(params: Params) -> dict[str, Any]:
    return {key: operator.attrgetter(key)(params) for key, _ in parameters()}


def _digest(source: Source) -> str:
    if isinstance(source.data, Grid):
        prints = [hashlib.sha256(np.ascontiguousarray(source.data.z).data).hexdigest()]
    else:
        prints = [
            fingerprint(file) for path in source.paths for file in ([path] if source.is_cloud else sources_of(path))
        ]
    return _hash([prints, np.round(source.extents, 3).tolist()])


def _hash(values: Any) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()
