"""The settings that are the same for all buildings of a run."""

from dataclasses import dataclass, field

from dsmbuild.edit.notation import EditFile
from dsmbuild.io.models.formats import OutputFormat
from dsmbuild.model import METRES, Units
from dsmbuild.params import Params


@dataclass(frozen=True)
class RunSettings:
    """What is the same for all buildings of a run."""

    lods: tuple[str, ...] = ("2.2",)
    params: Params = field(default_factory=Params)
    method: str = "raster"
    block_if: str | None = None
    crs: str | None = None
    units: Units = METRES
    edits: EditFile = field(default_factory=EditFile)
    sensor: str = "auto"
    format: OutputFormat | None = None  # with one, the results are encoded
    align: bool = False
    floor_field: str | None = None
    height_field: str | None = None
    vertical_crs: str | None = None
