"""How well the reconstruction of a building went."""

from enum import StrEnum

#: The names of the warnings that a building can have. docs/output.md explains them.
WARNINGS = ("offset", "floor", "hidden", "coarse", "cut", "misfit")


class Status(StrEnum):
    """How far the reconstruction of a building got.

    Each member is equal to its name in lower case, which is also how files store it. Unless a
    building is `OK`, its `reason` says what went wrong.

    Attributes
    ----------
    OK : str
        The building has the roof that the heights show.
    SIMPLIFIED : str
        The building has a coarser roof, because the full one gave no valid solid or part of the
        outline lies beyond the heights. Or its roof lacks an edit that does not fit it.
    BLOCK : str
        The building is a prism with a flat roof.
    SKIPPED : str
        The building has no solid.

    Examples
    --------
    >>> from dsmbuild import Status
    >>> Status.OK == "ok"
    True
    >>> [str(status) for status in Status]
    ['ok', 'simplified', 'block', 'skipped']
    """

    OK = "ok"
    SIMPLIFIED = "simplified"
    BLOCK = "block"
    SKIPPED = "skipped"
