"""Fuzz our own parsers with atheris: python -m tests.fuzz TARGET -max_total_time=300

Each input is a recipe for damaging a good file, so that the fuzzer gets past the syntax. Anything
but one of dsmbuild's own errors is a finding, and so is more than 10 s or 2 GB. Keep each finding
as a test in tests/io/test_damage.py.
"""

import contextlib
import copy
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import atheris

import dsmbuild

# numba cannot compile instrumented code, so the kernels are imported first.
import dsmbuild.reconstruction.one_building

with atheris.instrument_imports(include=["dsmbuild"]):
    from dsmbuild.edit.file import read_edits
    from dsmbuild.io.clouds.opening import open_clouds
    from dsmbuild.io.models import citygml_read  # noqa: F401
    from dsmbuild.io.models.cityjson_read import open_model
    from dsmbuild.io.paths import is_cloud
    from dsmbuild.landscape.read import read_landscape
    from dsmbuild.landscape.scheme import read_scheme
    from dsmbuild.reconstruction import run  # noqa: F401
    from dsmbuild.solid.validate import validate_shells

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "stored"
SAMPLE = ROOT / "sample_dsm" / "area.tif", ROOT / "sample_dsm" / "footprints.gpkg"
FOLDER = Path(tempfile.mkdtemp(prefix="dsmbuild-fuzz-"))

VALUES = [
    None,
    True,
    0,
    -1,
    1,
    2.5,
    1e-320,
    1e12,
    1e300,
    10**30,
    float("nan"),
    "",
    "a",
    "../a",
    "\ud800",
    "\0",
]
VALUES += [[], {}, [[]], [None], [[[[]]]], [0, 0, 0], {"type": 1}]
WORDS = [
    "",
    "0",
    "-1",
    "nan",
    "inf",
    "1e308",
    "1e12",
    "a",
    "#",
    "&",
    "[",
    "]",
    "{",
    '"',
    "\0",
    "\n",
    "[" * 2000,
]
SCHEME = """rivers = "water"
[use]
class = "road"
level = "z"
field = "type"
values = { "wood*" = "forest" }
"""
PLY = """ply
format ascii 1.0
element vertex 2
property float x
property float y
property float z
end_header
"""
POINTS = "1.5 2.5 3\n4.25 5 6\n"


def pick(recipe, choices):
    return choices[recipe.ConsumeIntInRange(0, len(choices) - 1)]


def damaged_json(recipe, documents):
    """Return JSON lines with a few values replaced, moved or removed."""
    documents = copy.deepcopy(documents)
    for _ in range(recipe.ConsumeIntInRange(1, 3)):
        parent = documents
        key = pick(recipe, range(len(documents)))
        while (
            isinstance(parent[key], dict | list) and parent[key] and recipe.ConsumeIntInRange(0, 6)
        ):
            parent = parent[key]
            key = pick(recipe, list(parent) if isinstance(parent, dict) else range(len(parent)))
        if parent is not documents and not recipe.ConsumeIntInRange(0, 5):
            del parent[key]
        else:
            parent[key] = copy.deepcopy(pick(recipe, [*VALUES, [parent[key]]]))
    return "".join(json.dumps(document) + "\n" for document in documents)


def damaged_text(recipe, text):
    """Return a text with a few of its words or tags replaced."""
    tokens = re.findall(r"[\w.#-]+|\W", text)
    words = [place for place, token in enumerate(tokens) if len(token) > 1 or token.isalnum()]
    for _ in range(recipe.ConsumeIntInRange(1, 4)):
        tokens[pick(recipe, words)] = (
            pick(recipe, WORDS) if recipe.ConsumeBool() else tokens[pick(recipe, words)]
        )
    return "".join(tokens)


def saved(name, text):
    (FOLDER / name).write_text(text, encoding="utf-8")
    return str(FOLDER / name)


def use_model(path):
    for geometry in open_model(path):
        validate_shells(geometry.shells, closed=geometry.closed, unit=1.0)
    read_landscape(open_model(path))
    for name in ("out.json", "out.gml", "out.obj"):
        dsmbuild.write(dsmbuild.read(path), FOLDER / name, overwrite=True)


def resume(journal):
    shutil.copytree(STORED / "run-1" / "out", FOLDER / "run", dirs_exist_ok=True)
    saved("run/.dsmbuild-run", journal)
    inputs = STORED / "run-1" / "dsm.asc", STORED / "run-1" / "footprints.geojson"
    dsmbuild.reconstruct(*inputs).write(FOLDER / "run", resume=True)


def documents_of(path):
    return [
        json.loads(line) for line in Path(path).read_text(encoding="utf-8").splitlines() if line
    ]


def targets():
    buildings = list(dsmbuild.reconstruct(*SAMPLE, where="id IN ('hip-1', 'shed-1')"))
    for name in ("good.jsonl", "good.gml"):
        dsmbuild.write(buildings, FOLDER / name)
    model = documents_of(FOLDER / "good.jsonl")
    gml = (FOLDER / "good.gml").read_text(encoding="utf-8")
    edits = [json.loads((STORED / "edits-2.json").read_text(encoding="utf-8"))]
    journal = documents_of(STORED / "run-1" / "out" / ".dsmbuild-run")

    def use_edits(path):
        read_edits(path)
        list(dsmbuild.reconstruct(*SAMPLE, where="id IN ('dormers-1', 'stepped-1')", edits=path))

    def use_cloud(recipe):
        name, text = pick(recipe, [("a.ply", PLY + POINTS), ("a.xyz", "x y z\n" + POINTS)])
        if is_cloud(path := saved(name, damaged_text(recipe, text))):
            open_clouds([path])

    return {
        "cityjson": lambda recipe: use_model(saved("a.jsonl", damaged_json(recipe, model))),
        "citygml": lambda recipe: use_model(saved("a.gml", damaged_text(recipe, gml))),
        "edits": lambda recipe: use_edits(saved("edits.json", damaged_json(recipe, edits))),
        "journal": lambda recipe: resume(damaged_json(recipe, journal)),
        "scheme": lambda recipe: read_scheme(saved("scheme.toml", damaged_text(recipe, SCHEME))),
        "points": use_cloud,
    }


def main():
    target = targets()[sys.argv.pop(1)]

    def one_input(data):
        with contextlib.suppress(dsmbuild.DsmbuildError):
            target(atheris.FuzzedDataProvider(data))

    atheris.Setup(
        [*sys.argv, "-timeout=10", "-rss_limit_mb=2048", "-len_control=0", "-max_len=64"], one_input
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main()
