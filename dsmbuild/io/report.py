"""Write the report of a run as JSON, for scripts."""

from dataclasses import asdict
from typing import Any

from dsmbuild import __version__
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.output import staged_file
from dsmbuild.params import Params


def write_report(
    path: str, overwrite: bool, given: dict[str, Any], summary: Any, params: Params, seconds: float
) -> None:
    """Write what a run was given, what it made and how long it took.

    Parameters
    ----------
    path : str
        The file to write.
    overwrite : bool
        Whether an existing file may be replaced.
    given : dict
        The inputs and the options of the run.
    summary : dataclass
        The totals of the run, such as a `Summary`.
    params : Params
        The parameters. All are written, in the tables of a parameter file.
    seconds : float
        The duration of the run.
    """
    report = {
        "dsmbuild": __version__,
        **given,
        "summary": asdict(summary),
        "seconds": round(seconds, 2),
        "parameters": asdict(params),
    }
    with (
        staged_file(path, overwrite) as scratch,
        open(scratch, "w", encoding="utf-8", newline="\n") as out,
    ):
        out.write(dumps(report, indent=2))
        out.write("\n")
