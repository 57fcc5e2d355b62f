"""Write the sample town: area.tif, footprints.gpkg and ortho.tif."""

import os

import click

from dsmbuild.sample.files import write_ortho, write_sample


@click.command()
@click.argument("folder", type=click.Path(file_okay=False))
def main(folder: str) -> None:
    """Write the synthetic sample town into FOLDER, replacing an earlier copy."""
    write_sample(folder, overwrite=True)
    write_ortho(os.path.join(folder, "ortho.tif"), overwrite=True)


if __name__ == "__main__":
    main()
