"""Compare detected outlines with what is known of a site."""

import laspy
import numpy as np
import pyogrio
import rasterio
import shapely
from rasterio.features import rasterize


def outlines_in(path):
    _, _, geometries, _ = pyogrio.raw.read(path)
    return shapely.from_wkb(geometries)


def cell_iou(outlines, site):
    """Return the IoU with the cells of the DSM whose highest point has the building class."""
    cloud = laspy.read(site / "points.laz")
    with rasterio.open(site / "dsm.tif") as dsm:
        is_found = rasterize(outlines, dsm.shape, transform=dsm.transform) > 0
        cells = rasterio.transform.rowcol(dsm.transform, np.array(cloud.x), np.array(cloud.y))
    rows, cols = np.array(cells)
    on_grid = (rows >= 0) & (rows < is_found.shape[0]) & (cols >= 0) & (cols < is_found.shape[1])
    lowest_first = np.argsort(cloud.z, kind="stable")
    lowest_first = lowest_first[on_grid[lowest_first]]
    classes = np.zeros(is_found.shape, np.uint8)
    classes[rows[lowest_first], cols[lowest_first]] = np.array(cloud.classification)[lowest_first]
    is_building = classes == 6
    return (is_found & is_building).sum() / (is_found | is_building).sum()


def share_found(outlines, site, least=50):
    """Return the share of the footprints over `least` m² that are found with an IoU above 0.5."""
    known = outlines_in(site / "footprints.gpkg")
    known = known[shapely.area(known) > least]
    known_numbers, found_numbers = shapely.STRtree(outlines).query(known, "intersects")
    pairs = (known[known_numbers], outlines[found_numbers])
    is_match = shapely.area(shapely.intersection(*pairs)) > shapely.area(shapely.union(*pairs)) / 2
    return len(set(known_numbers[is_match])) / len(known)
