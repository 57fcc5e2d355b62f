"""The settings of a run."""

from dataclasses import dataclass, field

from dsmbuild.edit.notation import EditFile
from dsmbuild.io.models.formats import OutputFormat
from dsmbuild.model import METRES, Units
from dsmbuild.params import Params


@dataclass(frozen=True)
class RunSettings:
    """The settings that are the same for all buildings of a run.

    Most are options of `reconstruct`, and mean what they mean there.

    Attributes
    ----------
    crs, vertical_crs : str or None
        The names that each building gets for its CRS.
    units : Units
        The units of the map, to which each finished building is converted.
    edits : EditFile
        The stored edits and the user's entries of the error dictionary.
    format : OutputFormat or None
        The format for which the workers encode each building, if any.
    """

    lods: tuple[str, ...] = ("2.2",)
    params: Params = field(default_factory=Params)
    method: str = "raster"
    block_if: str | None = None
    crs: str | None = None
    units: Units = METRES
    edits: EditFile = field(default_factory=EditFile)
    sensor: str = "auto"
    format: OutputFormat | None = None
    align: bool = False
    floor_field: str | None = None
    height_field: str | None = None
    vertical_crs: str | None = None

    def has_corrections_for(self, building_id: str) -> bool:
        """Return whether edits or the error dictionary may change the roof of a building."""
        has_edits = bool(self.edits.buildings.get(building_id))
        return has_edits or bool(self.edits.entries) or self.params.repair.dictionary
