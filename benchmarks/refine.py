"""The figures in docs/refine.md: python -m benchmarks.refine"""

import tempfile
import time
from pathlib import Path

import numpy as np

import dsmbuild
from benchmarks.report import SHARED, SITES, hardware, table
from dsmbuild.sample.town import sample_town
from tests.refine import roofs, surveys
from tests.support import judged

DELFT = SITES / "delft"
SEEDS = 10
FIGURES = (
    "valid_pct",
    "accepted_pct",
    "rmse_p50",
    "rmse_p75",
    "roofs_mean",
    "aligned_pct",
    "square_pct",
)


def town():
    for spoil in (roofs.each_face_tilted, roofs.wrong_pitch, roofs.ridges_astray):
        failures = [
            name for seed in range(SEEDS) for name in roofs.failures(sample_town(), spoil, seed)
        ]
        yield (
            spoil.__name__,
            f"{20 * SEEDS - len(failures)} of {20 * SEEDS}",
            ", ".join(sorted(set(failures))),
        )


def delft(folder):
    yield (
        "As it is",
        *map(judged(DELFT, model := DELFT / "roofer_from_dsm.city.jsonl").get, FIGURES),
        None,
        None,
    )
    for name, steps in (("New planes", False), ("New planes and steps", True)):
        params = dsmbuild.Params().updated({"refine.steps": steps})
        started = time.perf_counter()
        done = dsmbuild.refine_model(
            model, DELFT / "points.laz", new := folder / f"{steps}.city.jsonl", params=params
        )
        times = solves(done), f"{time.perf_counter() - started:.1f} s"
        yield name, *map(judged(DELFT, new).get, FIGURES), *times


def producers(folder):
    for model in sorted((SHARED / "wild" / "models").iterdir()):
        done = dsmbuild.refine_model(
            model, surveys.resurvey(model, folder / "a.las"), new := folder / model.name
        )
        fits = np.median(
            [(each.rmse_before, each.rmse_after) for each in done if each.points], axis=0
        )
        spoilt = sum(
            bool(after and not before)
            for before, after in zip(surveys.faults(model), surveys.faults(new))
        )
        refined = f"{sum(not each.reason for each in done)} of {len(done)}"
        yield model.name, refined, "{:.2f} → {:.2f}".format(*fits), spoilt, solves(done)


def solves(done):
    times = [1000 * seconds for each in done for seconds in each.solves]
    return f"{np.median(times):.0f} / {max(times):.0f} ms"


def main():
    print(hardware())
    table("The sample town", ("Spoilt by", "Back", "Not always"), town())
    with tempfile.TemporaryDirectory() as folder:
        table(
            "roofer's Delft",
            ("Model", *FIGURES, "Solve, median / most", "Time"),
            delft(Path(folder)),
        )
        table(
            "Other producers",
            ("Model", "Refined", "RMSE", "Made invalid", "Solve"),
            producers(Path(folder)),
        )


if __name__ == "__main__":
    main()
