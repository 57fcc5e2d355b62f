"""Bound the work on one roof. A roof that exceeds a limit is made again from coarser cells."""

from dsmbuild.errors import GeometryError

#: What the offers of a graph cut are called in a message, and their key in `LIMITS`.
OFFERS = "pairs of a plane and a place"
#: The most of each thing that one roof may have. A hall of 250,000 m² with 2,500 raised parts stays
#: under every limit.
LIMITS = {
    "planes": 5_000,
    OFFERS: 5_000_000,
    "lines": 20_000,
    "pieces": 100_000,
    "corners": 20_000,
}


class TooComplex(GeometryError):
    """A roof exceeds one of the limits."""


def require_within_limit(count: int, what: str) -> None:
    """Raise `TooComplex` if a roof has too many of something, which is a key of `LIMITS`."""
    if count > LIMITS[what]:
        raise TooComplex(f"more than {LIMITS[what]:,} {what}")
