"""The command `dsmbuild validate`."""

from collections import Counter

import click

from dsmbuild.cli.console import log, printable, reporting
from dsmbuild.cli.files import (
    model_path,
)


@click.command(short_help="Check a model against ISO 19107.")
@click.argument("model")
@reporting
def validate(model: str) -> None:
    """Check every solid and surface in MODEL against ISO 19107.

    MODEL is CityJSON, CityJSONSeq or CityGML, or - for standard input. Each geometry that is not
    valid gets a line with its id, its LoD and val3dity's error codes, separated by tabs. The exit
    status is 1 if there is any.
    """
    from dsmbuild.io.crs import crs_from_reference, horizontal_unit
    from dsmbuild.io.models.cityjson_read import open_model
    from dsmbuild.solid.validate import validate_shells

    checked: Counter[str] = Counter()
    valid: Counter[str] = Counter()
    with model_path(model) as path:
        opened = open_model(path)
        # The tolerances are in metres.
        unit = horizontal_unit(crs_from_reference(opened.crs))
        for geometry in opened:
            kind = "solids" if geometry.closed else "surfaces"
            checked[kind] += 1
            if faults := validate_shells(geometry.shells, closed=geometry.closed, unit=unit):
                codes = ", ".join(f"{fault.value} {fault.name}" for fault in faults)
                click.echo(f"{printable(geometry.id)}\t{printable(geometry.lod)}\t{codes}")
            else:
                valid[kind] += 1
    for name in opened.damaged:
        click.echo(f"{printable(name)}\t\t901 INVALID_INPUT_FILE")

    log.info("%d of %d solids are valid", valid["solids"], checked["solids"])
    if checked["surfaces"]:
        log.info(
            "%d of %d sets of loose surfaces are valid", valid["surfaces"], checked["surfaces"]
        )
    if valid != checked or opened.damaged:
        raise click.exceptions.Exit(1)
