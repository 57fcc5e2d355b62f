"""The figures in docs/quality.md. Run `make bench`."""

import argparse
import csv
import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from benchmarks.report import DSMBUILD, JUDGE, SITES, hardware, table
from dsmbuild.filters.gaps import fill_gaps
from tests.support import judged

FIGURES = (
    "valid_pct",
    "accepted_pct",
    "rmse_p50",
    "rmse_p95",
    "on_roof_pct",
    "roofs_mean",
    "aligned_pct",
    "square_pct",
)
FACE_FIGURES = ("exact_pct", "found_pct", "real_pct", "tilt_mean")
HILL_FIGURES = (
    "modelled_pct",
    "valid_pct",
    "accepted_pct",
    "floor_p95",
    "floor_off_pct",
    "iou_mean",
)
AREAS = {
    "area_wall_party": "b3_opp_scheidingsmuur",
    "area_wall_outer": "b3_opp_buitenmuur",
    "area_roof_flat": "b3_opp_dak_plat",
    "area_roof_sloped": "b3_opp_dak_schuin",
}
SWITCHES = {
    "nothing": "",
    "smoothing": "smooth.iterations=0",
    "Sobel edges": "edges.jump=1000",
    "Hough voting": "hough.min_votes=1000",
    "box angle": "rectify.tolerance=0",
    "repair": "repair.rounds=0",
}


@functools.cache
def build(site, heights, folder, setting="", method="raster"):
    output = Path(folder) / f"{site}_{Path(heights).stem}_{setting}_{method}.city.jsonl"
    options = ["-q", "-o", output, "--method", method, *(["--set", setting] if setting else [])]
    subprocess.run(
        [*DSMBUILD, "run", SITES / site / heights, SITES / site / "footprints.gpkg", *options],
        check=True,
    )
    return output


@functools.cache
def score(site, models, *options):
    return judged(SITES / site, models, *options)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def beside_roofer(folder):
    for peer in (row for row in rows_of(JUDGE / "roofer.csv") if row["settings"] == "tuned"):
        ours = score(peer["site"], build(peer["site"], peer["input"], folder))
        yield (
            f"{peer['site']}/{peer['input']}",
            *(f"**{ours[name]}** / {peer[name]}" for name in FIGURES),
        )


def true_faces(folder):
    for peer in (row for row in rows_of(JUDGE / "roofer_faces.csv") if row["settings"] == "tuned"):
        models = build(peer["site"], peer["input"], folder)
        ours = json.loads(
            subprocess.check_output(
                [sys.executable, JUDGE / "structure.py", SITES / peer["site"], models]
            )
        )
        yield (
            f"{peer['site']}/{peer['input']}",
            *(f"**{ours[name]}** / {peer[name]}" for name in FACE_FIGURES),
        )


def terrain_errors(folder):
    for site in sorted(SITES.glob("isprs-*")):
        output = Path(folder) / f"{site.name}.tif"
        subprocess.run([*DSMBUILD, "ground", site / "dsm.tif", "-q", "-o", output], check=True)
        scores = json.loads(
            subprocess.check_output([sys.executable, JUDGE / "terrain.py", site, output])
        )
        yield site.name, scores["ground_error_pct"]


def hill_towns(folder):
    for site in ("delft-hill", "canals-hill"):
        scores = score(site, build(site, "dsm.tif", folder))
        yield site, *(scores[name] for name in HILL_FIGURES)


def point_method(folder):
    for site in ("delft", "canals"):
        models = build(site, "points.laz", folder, method="points")
        peer = SITES / site / "roofer_from_points.city.jsonl"
        ours = score(site, models, "--against", build(site, "points.laz", folder))
        with_roofer = (
            score(site, models, "--against", peer)["same_volume_pct"] if peer.exists() else None
        )
        yield (
            f"{site}/points.laz",
            *(ours[name] for name in FIGURES),
            ours["same_volume_pct"],
            with_roofer,
        )


def dictionary(folder):
    for peer in (row for row in rows_of(JUDGE / "roofer.csv") if row["settings"] == "tuned"):
        site = peer["site"]
        heights = peer["input"]
        both = [
            score(site, build(site, heights, folder, *setting))
            for setting in ((), ("repair.dictionary=true",))
        ]
        figures = "valid_pct", "accepted_pct", "rmse_p95", "roofs_mean"
        yield (
            f"{site}/{heights}",
            *(" → ".join(str(each[name]) for each in both) for name in figures),
        )


def with_3dbag(site, folder):
    features = map(json.loads, build(site, "dsm.tif", folder).read_text().splitlines()[1:])
    ours = {f["id"].split(".")[-1]: f["CityObjects"][f["id"]]["attributes"] for f in features}
    return [
        (ours[row["identificatie"].split(".")[-1]], row)
        for row in rows_of(SITES / site / "3dbag.csv")
    ]


def areas_beside_3dbag(folder):
    for ours, theirs in AREAS.items():
        cells = []
        for site in ("jordaan", "offices"):
            mine, published = np.transpose(
                [(a.get(ours, 0), float(b[theirs])) for a, b in with_3dbag(site, folder)]
            )
            cells += (
                f"{100 * mine.sum() / published.sum():.0f}%",
                f"{np.median(np.abs(mine - published)):.1f} of {np.median(published):.0f} m²",
            )
        yield f"`{ours}`", *cells


def beside_3dbag(folder):
    for site in ("jordaan", "offices"):
        pairs = with_3dbag(site, folder)
        volume = np.abs(
            [mine.get("volume_lod22", 0) / float(row["b3_volume_lod22"]) - 1 for mine, row in pairs]
        )
        ground = np.abs([mine["h_ground"] - float(row["b3_h_maaiveld"]) for mine, row in pairs])
        shares = f"{100 * np.mean(volume <= 0.05):.1f}%", f"{100 * np.median(volume):.1f}%"
        yield (
            site,
            len(pairs),
            *shares,
            *(f"{value:.2f} m" for value in np.percentile(ground, [50, 95])),
        )


def degraded(folder):
    """Delft's DSM with the noise of a poor sensor, and with the blur of image matching."""
    with rasterio.open(SITES / "delft" / "dsm.tif") as source:
        z = source.read(1, masked=True).filled(np.nan)
        profile = source.profile
    random = np.random.default_rng(0)
    noisy = z + random.normal(0, 0.2, z.shape)
    blurred = ndimage.gaussian_filter(fill_gaps(z), 0.7) + random.normal(0, 0.1, z.shape)
    for name, heights in (("noisy", noisy), ("blurred", blurred)):
        with rasterio.open(path := Path(folder) / f"{name}.tif", "w", **profile) as out:
            out.write(np.nan_to_num(heights, nan=profile["nodata"]).astype(np.float32), 1)
        yield "delft", path


def without_each_stage(folder):
    cases = [
        ("delft", "dsm.tif"),
        *degraded(folder),
        ("canals", "dsm.tif"),
        ("shotover", "dsm.tif"),
    ]
    for stage, setting in SWITCHES.items():
        scores = [
            score(site, build(site, heights, folder, *filter(None, [setting])))
            for site, heights in cases
        ]
        yield stage, *(f"{each['accepted_pct']} / {each['square_pct']}" for each in scores)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help="roofer, faces, ground, points, dictionary, 3dbag or stages; all by default",
    )
    parts = parser.parse_args().parts or (
        "roofer",
        "faces",
        "ground",
        "points",
        "dictionary",
        "3dbag",
        "stages",
    )
    if not JUDGE.exists():
        parser.error(f"{JUDGE} is missing")
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        if "roofer" in parts:
            table("dsmbuild / roofer at its best", ("Input", *FIGURES), beside_roofer(folder))
        if "faces" in parts:
            table(
                "True faces: dsmbuild / roofer at its best",
                ("Input", *FACE_FIGURES),
                true_faces(folder),
            )
        if "ground" in parts:
            table("The ISPRS filter test", ("Sample", "Total error %"), terrain_errors(folder))
            table("Towns on a hillside", ("Site", *HILL_FIGURES), hill_towns(folder))
        if "points" in parts:
            header = "Input", *FIGURES, "Same volume as the raster method", "as roofer"
            table("--method points", header, point_method(folder))
        if "dictionary" in parts:
            table(
                "The error dictionary",
                ("Input", "Valid", "Accepted", "RMSE 95%", "Roof faces"),
                dictionary(folder),
            )
        if "3dbag" in parts:
            header = (
                "Site",
                "Buildings",
                "Volume within 5%",
                "Median difference",
                "Ground, median",
                "Ground, 95%",
            )
            table("Agreement with 3DBAG", header, beside_3dbag(folder))
            header = (
                "Area",
                *(
                    f"{site}, {what}"
                    for site in ("jordaan", "offices")
                    for what in ("total", "median difference")
                ),
            )
            table("Areas as a share of 3DBAG's", header, areas_beside_3dbag(folder))
        if "stages" in parts:
            header = "Switched off", "delft", "delft, noisy", "delft, blurred", "canals", "shotover"
            table("accepted_pct / square_pct", header, without_each_stage(folder))


if __name__ == "__main__":
    main()
