"""Write the sample town: area.tif and footprints.gpkg."""

import click

from dsmbuild.sample.files import write_sample


@click.command()
@click.argument("folder", type=click.Path(file_okay=False))
def main(folder: str) -> None:
    """Write the synthetic sample town into FOLDER, replacing an earlier copy."""
    write_sample(folder, overwrite=True)


if __name__ == "__main__":
    main()
