"""dsmbuild validate"""

from collections import Counter

import click

from dsmbuild.cli.console import log, model_path, printable, reporting


@click.command(short_help="Check a model against ISO 19107.")
@click.argument("model")
@reporting
def validate(model: str) -> None:
    """Check every solid and surface in MODEL, which is CityJSON, CityJSONSeq or CityGML, or - for standard input.

    Prints a line for each that is not valid: the id, the LoD and val3dity's error codes, separated
    by tabs. Exits with 1 if there is any.
    """
    from dsmbuild.io.crs import crs_from_reference, horizontal_unit
    from dsmbuild.io.models.cityjson_read import open_model
    from dsmbuild.solid.validate import validate_shells

    checked, invalid = Counter[bool](), Counter[bool]()
    opened = open_model(click.get_current_context().with_resource(model_path(model)))
    unit = horizontal_unit(crs_from_reference(opened.crs))  # the tolerances are in metres
    for geometry in opened:
        checked[geometry.closed] += 1
        if faults := validate_shells(geometry.shells, closed=geometry.closed, unit=unit):
            invalid[geometry.closed] += 1
            codes = ", ".join(f"{fault.value} {fault.name}" for fault in faults)
            click.echo(f"{printable(geometry.id)}\t{printable(geometry.lod)}\t{codes}")
    for name in opened.damaged:
        click.echo(f"{printable(name)}\t\t901 INVALID_INPUT_FILE")
    log.info("%d of %d solids are valid", checked[True] - invalid[True], checked[True])
    if checked[False]:
        log.info(
            "%d of %d sets of loose surfaces are valid",
            checked[False] - invalid[False],
            checked[False],
        )
    if invalid or opened.damaged:
        raise click.exceptions.Exit(1)
