"""The command `dsmbuild qgis-plugin`."""

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, reporting
from dsmbuild.cli.files import output_name


@click.command("qgis-plugin", short_help="Write a plugin that runs dsmbuild from QGIS.")
@options.output("The zip file to write.  [default: dsmbuild.zip]")
@options.overwrite
@click.option(
    "--portable", is_flag=True, help="Leave out the path of this program, for other computers."
)
@reporting
def qgis_plugin(output: str | None, overwrite: bool, portable: bool) -> None:
    """Write a Processing plugin for QGIS 3.22 and later.

    In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP. The plugin runs this
    installation of dsmbuild.
    """
    from dsmbuild.qgis_plugin.archive import installed_program, write_plugin

    output = output or "dsmbuild.zip"
    program = None if portable else installed_program()
    write_plugin(output, program=program, overwrite=overwrite)
    log.info("Wrote %s", output_name(output))
    log.info("In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP.")
    if program:
        log.info("The plugin will run %s", program)
    elif not portable:
        log.warning("the program's path is unknown; in QGIS, choose Plugins > dsmbuild to give it")
