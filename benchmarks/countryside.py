"""Make a sparse rural DSM, in which real buildings of `delft` stand in farms among fields."""

import numpy as np
import pyogrio
import rasterio
import shapely
from rasterio.transform import from_origin
from rasterio.windows import Window

from benchmarks.report import SITES

CELL = 0.5  # m
PLOT = 400  # cells; each plot has one farm
FARM_BUILDINGS = 3
YARD = 50  # cells for each building
WEST, NORTH = 200_000, 500_000


def real_buildings():
    """Yield each building of `delft` that fits a yard: its heights above ground and its outline.

    Both are centred in the yard. The cells beyond the outline are 0.
    """
    site = SITES / "delft"
    with rasterio.open(site / "dsm.tif") as dsm, rasterio.open(site / "dtm.tif") as dtm:
        ground = np.ma.median(dtm.read(1, masked=True))
        for outline in shapely.from_wkb(pyogrio.raw.read(site / "footprints.gpkg")[2]):
            row, col = dsm.index(outline.centroid.x, outline.centroid.y)
            window = Window(col - YARD // 2, row - YARD // 2, YARD, YARD)
            left, top = dsm.xy(window.row_off, window.col_off, offset="ul")
            local = shapely.transform(outline, lambda xy, by=(left, top): xy - by)
            if not shapely.box(0, -YARD * CELL, YARD * CELL, 0).contains(local.buffer(1)):
                continue
            heights = dsm.read(1, window=window, boundless=True, masked=True).filled(np.nan)
            rows, cols = np.indices(heights.shape) + 0.5
            is_near = shapely.contains_xy(local.buffer(CELL / 2), cols * CELL, -rows * CELL)
            yield np.where(is_near, heights - ground, 0), local


def field(random):
    """One plot of noisy, level ground, with a dry ditch and a ditch of water, which is empty."""
    heights = random.normal(0, 0.03, (PLOT, PLOT))
    heights[:, 10:14] -= 0.8
    heights[10:16] = np.nan
    return heights


def write_countryside(folder, plots):
    """Write `dsm.tif` and `footprints.gpkg` for `plots` by `plots` farms, and return the km²."""
    random = np.random.default_rng(0)
    buildings = list(real_buildings())
    size = plots * PLOT
    profile = {
        "width": size,
        "height": size,
        "count": 1,
        "dtype": "float32",
        "nodata": np.nan,
        "crs": "EPSG:28992",
        "transform": from_origin(WEST, NORTH, CELL, CELL),
        "tiled": True,
        "compress": "deflate",
        "predictor": 3,
    }
    outlines = []
    folder.mkdir()
    with rasterio.open(folder / "dsm.tif", "w", **profile) as dsm:
        for plot_row, plot_col in np.ndindex(plots, plots):
            heights = field(random)
            window = Window(plot_col * PLOT, plot_row * PLOT, PLOT, PLOT)
            row, first_col = random.integers(20, PLOT - FARM_BUILDINGS * YARD, 2)
            for number in range(FARM_BUILDINGS):
                roof, outline = buildings[random.integers(len(buildings))]
                col = first_col + number * YARD
                yard = heights[row : row + YARD, col : col + YARD]
                yard[:] = np.where(roof == 0, yard, roof)
                corner = dsm.xy(window.row_off + row, window.col_off + col, offset="ul")
                outlines.append(shapely.transform(outline, lambda xy, by=corner: xy + by))
            dsm.write(heights.round(3).astype(np.float32), 1, window=window)
    pyogrio.raw.write(
        folder / "footprints.gpkg",
        shapely.to_wkb(outlines),
        [np.array([f"b{number}" for number in range(len(outlines))], object)],
        ["id"],
        geometry_type="Unknown",
        crs=profile["crs"],
    )
    return (size * CELL / 1000) ** 2
