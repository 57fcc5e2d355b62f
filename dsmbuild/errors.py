"""The exceptions that dsmbuild raises on purpose."""


class DsmbuildError(Exception):
    """The base class of all errors that dsmbuild raises on purpose.

    The message names the file, the cause and the remedy, so it can be shown to a user as it is.
    A failure of the worker processes or of the cluster is raised as this class itself.

    Examples
    --------
    >>> import dsmbuild
    >>> try:
    ...     dsmbuild.reconstruct("missing.tif", "sample_dsm/footprints.gpkg")
    ... except dsmbuild.DsmbuildError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(DsmbuildError):
    """An input is missing or unreadable, or does not go with the other inputs.

    Examples
    --------
    >>> import dsmbuild
    >>> dsmbuild.reconstruct("missing.tif", "sample_dsm/footprints.gpkg")
    Traceback (most recent call last):
        ...
    dsmbuild.errors.InputError: missing.tif: ...
    """


class OutputError(DsmbuildError):
    """The output cannot be written, or would replace a file.

    Examples
    --------
    >>> from pathlib import Path
    >>> import dsmbuild
    >>> Path("taken.city.json").touch()
    >>> buildings = dsmbuild.reconstruct("sample_dsm/area.tif", "sample_dsm/footprints.gpkg")
    >>> buildings.write("taken.city.json")
    Traceback (most recent call last):
        ...
    dsmbuild.errors.OutputError: taken.city.json: ...
    """


class ParameterError(DsmbuildError):
    """A parameter is unknown or out of range.

    Examples
    --------
    >>> import dsmbuild
    >>> dsmbuild.reconstruct("sample_dsm/area.tif", "sample_dsm/footprints.gpkg", jobs=0)
    Traceback (most recent call last):
        ...
    dsmbuild.errors.ParameterError: jobs must be 1 or more, not 0
    """


class GeometryError(DsmbuildError):
    """A roof plan cannot be made into a solid.

    `reconstruct` does not raise this error. It falls back to a coarser roof, and says so in the
    building's `status` and `reason`.

    Examples
    --------
    The two faces of this plan lie on top of each other.

    >>> import shapely
    >>> import dsmbuild
    >>> square = shapely.box(0, 0, 10, 10)
    >>> plan = dsmbuild.RoofPlan.from_polygons([square, square], [(0, 0, 5), (0, 0, 8)])
    >>> dsmbuild.extrude(plan, 0.0)
    Traceback (most recent call last):
        ...
    dsmbuild.errors.GeometryError: faces of the roof plan overlap
    """
