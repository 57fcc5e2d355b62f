"""The figures in docs/detect.md: python -m benchmarks.detect"""

import tempfile
from pathlib import Path

import rasterio
import shapely

from benchmarks.report import DSMBUILD, SITES, hardware, table
from benchmarks.speed import mosaic
from benchmarks.timing import timed
from tests.detect.measures import cell_iou, outlines_in, share_found


def share_covered(outlines, site):
    known = shapely.union_all(outlines_in(site / "footprints.gpkg"))
    return shapely.union_all(outlines).intersection(known).area / known.area


def on_sites(output):
    for name in (
        "delft/dsm.tif",
        "delft/dsm_max.tif",
        "delft/points.laz",
        "canals/dsm.tif",
        "jordaan/dsm.tif",
        "offices/dsm.tif",
        "shotover/dsm.tif",
        "delft/dsm_1m.tif",
        "delft/dsm_photo.tif",
        "berlin/dsm.tif",
    ):
        timed(*DSMBUILD, "detect", SITES / name, "-o", output, "--overwrite")
        outlines = outlines_in(output)
        site = (SITES / name).parent
        iou = f"{cell_iou(outlines, site):.3f}" if site.name == "delft" else None
        found = f"{share_found(outlines, site):.1%}" if site.name == "shotover" else None
        yield f"`{name}`", len(outlines), iou, f"{share_covered(outlines, site):.1%}", found


def with_split(output):
    for site in (SITES / name for name in ("delft", "jordaan", "canals", "hague", "shotover")):
        shares = []
        for flags in ([], ["--split"]):
            timed(*DSMBUILD, "detect", site / "dsm.tif", "-o", output, "--overwrite", *flags)
            shares.append(f"{share_found(outlines_in(output), site, least=25):.0%}")
        yield f"`{site.name}`", *shares


def growth(folder, output):
    for size in (4, 13):
        usage = timed(
            *DSMBUILD,
            "detect",
            dsm := mosaic(size, folder) / "dsm.tif",
            "-o",
            output,
            "--overwrite",
        )
        with rasterio.open(dsm) as raster:
            yield (
                f"{raster.width * raster.height / 1e6:.1f} million",
                f"{usage.wall:.0f} s",
                f"{usage.memory:.0f} MB",
            )


def main():
    print(hardware())
    with tempfile.TemporaryDirectory() as name:
        output = Path(name) / "found.gpkg"
        table("The sites", ("Input", "Outlines", "Cell IoU", "Covered", "Found"), on_sites(output))
        table("Houses found", ("Site", "Without --split", "With"), with_split(output))
        table("jordaan, tiled", ("Cells", "Time", "Largest process"), growth(Path(name), output))


if __name__ == "__main__":
    main()
