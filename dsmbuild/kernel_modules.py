"""Name the modules whose kernels each job calls, so that a first run compiles just those.

A kernel that a job calls without listing it still works, but each worker compiles it for itself.
"""


def _in_package(package: str, *modules: str) -> tuple[str, ...]:
    return tuple(f"dsmbuild.{package}.{module}" for module in modules)


#: These check, triangulate and measure a solid.
SOLID_KERNELS = (
    "dsmbuild.grouping",
    *_in_package("solid", "clean", "delaunay", "fit", "flat", "intersect", "measure", "validate"),
)
#: Both methods need these to make a building.
BUILDING_KERNELS = (
    *SOLID_KERNELS,
    *_in_package("roof", "arrangement", "graphcut", "misfit", "offers", "partition", "plane_fit"),
    *_in_package("roof.raster", "local_ground", "placement", "rectify"),
    *_in_package("roof.shapes", "overlay", "pyramid"),
    "dsmbuild.alignment.shift_search",
    "dsmbuild.filters.gaps",
    "dsmbuild.solid.party",
)
RASTER_METHOD_KERNELS = (
    *_in_package("roof.raster", "borders", "cells", "hough", "mixed_cells"),
    *_in_package("roof.raster", "region_growing", "repair"),
    *_in_package("roof.shapes", "bumps", "predict", "profile"),
)
#: Only the heights show whether whole roofs compete, so a run compiles these when they first do.
COMPETITION_KERNELS = _in_package(
    "roof.shapes", "detail", "patches", "prices", "rectangles", "simplify"
)
POINT_METHOD_KERNELS = _in_package("roof.points", "heightfield", "plane_detection")
CLOUD_KERNELS = ("dsmbuild.filters.gridding",)
DETECTION_KERNELS = (
    *_in_package("roof.raster", "cells", "hough", "rectify", "region_growing"),
    "dsmbuild.detect.straighten",
    "dsmbuild.filters.gaps",
    "dsmbuild.roof.graphcut",
)
LABELLING_KERNELS = _in_package("label", "footprint_distance", "region_growing", "surfaces")
LANDSCAPE_KERNELS = _in_package("landscape", "node_planes", "tin")

ALL_KERNEL_MODULES = sorted(
    {
        *BUILDING_KERNELS,
        *RASTER_METHOD_KERNELS,
        *COMPETITION_KERNELS,
        *POINT_METHOD_KERNELS,
        *CLOUD_KERNELS,
        *DETECTION_KERNELS,
        *LABELLING_KERNELS,
        *LANDSCAPE_KERNELS,
        "dsmbuild.viewer.render",
    }
)


def reconstruction_kernels(method: str, *, is_cloud: bool) -> tuple[str, ...]:
    """Return the modules that a run needs, with the method "raster" or "points"."""
    of_method = RASTER_METHOD_KERNELS if method == "raster" else POINT_METHOD_KERNELS
    of_heights = CLOUD_KERNELS if is_cloud else ()
    return (*BUILDING_KERNELS, *of_method, *of_heights)
