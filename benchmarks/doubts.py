"""How often wrong and right buildings have warnings, for docs/quality.md."""

import csv
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pyogrio
import shapely

import dsmbuild
from benchmarks.report import JUDGE, SITES, hardware, table

SIMULATED = ("points.laz", "dsm.tif", "dsm_max.tif", "dsm_1m.tif", "dsm_photo.tif")
KNOWN_ROOFS = [(site, heights) for site in ("hague", "zurich") for heights in SIMULATED] + [
    ("berlin", "dsm.tif")
]
KNOWN_POINTS = [
    ("delft", "points.laz", "footprints.gpkg"),
    ("delft", "dsm.tif", "footprints.gpkg"),
    ("delft", "dsm_1m.tif", "footprints.gpkg"),
    ("delft", "dsm_photo.tif", "footprints.gpkg"),
    ("delft", "dsm.tif", "shifted.gpkg"),
    ("shotover", "dsm.tif", "shifted.gpkg"),
    ("delft-hill", "dsm.tif", "footprints.gpkg"),
    ("canals-hill", "dsm.tif", "footprints.gpkg"),
]


def judged_rows(scorer, site, heights, footprints, folder):
    """Return the buildings with solids, and the scorer's row for each footprint."""
    buildings = list(
        dsmbuild.reconstruct(SITES / site / heights, SITES / site / footprints, jobs=None)
    )
    model = Path(folder) / "model.city.jsonl"
    rows = Path(folder) / "rows.csv"
    dsmbuild.write(buildings, model, overwrite=True)
    subprocess.check_output([sys.executable, JUDGE / scorer, SITES / site, model, "--csv", rows])
    return [each for each in buildings if each.solids], list(
        csv.DictReader(rows.read_text().splitlines())
    )


def against_roofs(site, heights, folder):
    """Yield whether each roof has other faces than the true ones, and its warnings."""
    buildings, rows = judged_rows("structure.py", site, heights, "footprints.gpkg", folder)
    outlines = shapely.from_wkb(pyogrio.raw.read(SITES / site / "footprints.gpkg")[2])
    tree = shapely.STRtree([shapely.MultiPolygon(each.outline) for each in buildings])
    for row in rows:
        building = buildings[tree.nearest(outlines[int(row["footprint"])].point_on_surface())]
        yield row["found"] != row["true"] or row["invented"] != "0", building.warnings


def against_points(site, heights, footprints, folder):
    """Yield whether each building misses its points, outline or ground, and its warnings."""
    buildings, rows = judged_rows("score.py", site, heights, footprints, folder)
    warnings = {each.id: each.warnings for each in buildings}
    for row in (row for row in rows if row["worst_patch"]):
        is_wrong = (
            float(row["worst_patch"]) > 3
            or float(row["iou"]) < 0.8
            or float(row.get("floor_error") or 0) > 1
        )
        yield is_wrong, warnings[row["id"]]


def summary(name, verdicts):
    cells = []
    for wanted in (True, False):
        warned = [bool(warnings) for is_wrong, warnings in verdicts if is_wrong == wanted]
        cells += len(warned), f"{100 * sum(warned) / len(warned):.0f}" if warned else ""
    kinds = Counter(kind for _, warnings in verdicts for kind in warnings)
    return name, *cells, ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())


def main():
    print(hardware())
    header = "Input", "Wrong", "Warned %", "Right", "Warned %", "Warnings"
    with tempfile.TemporaryDirectory() as folder:
        for title, judge, cases in (
            ("roofs", against_roofs, KNOWN_ROOFS),
            ("points", against_points, KNOWN_POINTS),
        ):
            verdicts = {"/".join(case): list(judge(*case, folder)) for case in cases}
            verdicts["all"] = [verdict for its in verdicts.values() for verdict in its]
            table(
                f"Against the known {title}", header, (summary(*each) for each in verdicts.items())
            )


if __name__ == "__main__":
    main()
