from .assessment.run import Assessment, Comparison, assess
from .building import Building, Surface
from .convert import read, write
from .detect.run import detect_footprints
from .errors import DsmbuildError, GeometryError, InputError, OutputError, ParameterError
from .filters.edges import JumpEdges, jump_edges
from .filters.layers import ImageLayers, image_layers
from .filters.rasters import ground_cells
from .filters.smooth import adaptive_smooth, smoothing_limit
from .label.run import Labelled, label_cloud
from .landscape.run import build_landscape
from .model import Footprint, Grid, RoofPlan, Solid, Status
from .params import Params
from .reconstruction.run import Buildings, reconstruct
from .refine.batch import Refinement
from .refine.run import refine_model
from .solid.extrude import extrude
from .solid.validate import Fault, validate
from .stages.filter_files import filter_raster
from .stages.one_outline import roof_lines, roof_plan, roof_regions
from .stages.rasterize import rasterize
from .stages.regions_and_lines import write_lines, write_regions
from .tiling.tally import Summary

__version__: str
__all__ = [
    "Assessment",
    "Building",
    "Buildings",
    "Comparison",
    "DsmbuildError",
    "Fault",
    "Footprint",
    "GeometryError",
    "Grid",
    "ImageLayers",
    "InputError",
    "JumpEdges",
    "Labelled",
    "OutputError",
    "ParameterError",
    "Params",
    "Refinement",
    "RoofPlan",
    "Solid",
    "Status",
    "Summary",
    "Surface",
    "adaptive_smooth",
    "assess",
    "build_landscape",
    "detect_footprints",
    "extrude",
    "filter_raster",
    "ground_cells",
    "image_layers",
    "jump_edges",
    "label_cloud",
    "rasterize",
    "read",
    "reconstruct",
    "refine_model",
    "roof_lines",
    "roof_plan",
    "roof_regions",
    "smoothing_limit",
    "validate",
    "write",
    "write_lines",
    "write_regions",
]
