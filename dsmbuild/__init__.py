"""Watertight 3D buildings from a surface model and footprints.

The names in `__all__` are public. Each is imported when it is first used, so that the command
line starts quickly.
"""

import importlib
import logging
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "reconstruct": "pipeline.run",
    "Buildings": "pipeline.run",
    "Summary": "pipeline.store",
    "detect": "pipeline.detect",
    "rasterize": "pipeline.rasterize",
    "label_cloud": "pipeline.label",
    "Labelled": "pipeline.label",
    "build_landscape": "pipeline.landscape",
    "filter_raster": "pipeline.filters",
    "write_regions": "pipeline.traces",
    "write_lines": "pipeline.traces",
    "assess": "pipeline.assess",
    "Assessment": "pipeline.assess",
    "Comparison": "pipeline.assess",
    "refine_model": "pipeline.refine",
    "Refinement": "pipeline.refit",
    "read": "pipeline.export",
    "write": "pipeline.export",
    "Params": "params",
    "Building": "building",
    "Surface": "building",
    "Footprint": "model",
    "Grid": "model",
    "RoofPlan": "model",
    "Solid": "model",
    "Status": "model",
    "DsmbuildError": "errors",
    "GeometryError": "errors",
    "InputError": "errors",
    "OutputError": "errors",
    "ParameterError": "errors",
    "ground_cells": "raster.ground",
    "adaptive_smooth": "raster.smooth",
    "jump_edges": "raster.edges",
    "JumpEdges": "raster.edges",
    "roof_regions": "pipeline.stages",
    "roof_lines": "pipeline.stages",
    "roof_plan": "pipeline.stages",
    "extrude": "solid.extrude",
    "validate": "solid.validate",
    "Fault": "solid.validate",
}
__all__ = sorted(_HOMES)

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dsmbuild' has no attribute '{name}'")
    return getattr(importlib.import_module(f"dsmbuild.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
