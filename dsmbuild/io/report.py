"""A run's report, for scripts."""

from dataclasses import asdict
from typing import Any

from dsmbuild import __version__
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.output import staged_file
from dsmbuild.params import Params


def write_report(
    path: str, overwrite: bool, given: dict[str, Any], summary: Any, params: Params, seconds: float
) -> None:
    """What was `given`, the `Summary`, and every parameter in the tables of a parameter file."""
    results = {
        "summary": asdict(summary),
        "seconds": round(seconds, 2),
        "parameters": asdict(params),
    }
    with (
        staged_file(path, overwrite) as scratch,
        open(scratch, "w", encoding="utf-8", newline="\n") as out,
    ):
        out.write(dumps({"dsmbuild": __version__} | given | results, indent=2))
        out.write("\n")
