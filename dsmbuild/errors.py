"""Everything dsmbuild raises on purpose."""


class DsmbuildError(Exception):
    """The base class. Its message names the file, the cause and the remedy."""


class InputError(DsmbuildError):
    """An input is missing, unreadable or does not go with the others."""


class OutputError(DsmbuildError):
    """The output cannot be written, or would replace a file."""


class ParameterError(DsmbuildError):
    """A parameter is unknown or out of range."""


class GeometryError(DsmbuildError):
    """A roof plan cannot be made into a solid."""
