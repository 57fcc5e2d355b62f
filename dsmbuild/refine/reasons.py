"""The reasons for which a building is kept as it was. Details may follow each, in brackets."""

KEPT_NO_LOD2 = "it has no LoD2"
KEPT_NO_HEIGHTS = "no heights lie within its plan"
KEPT_CAVITY = "it has a cavity, which a new roof might cut"
KEPT_NOT_UNDERSTOOD = "its geometry is not understood"

# These arise while a roof is refitted.
KEPT_NO_ROOF = "its roof cannot be read"
KEPT_NO_PLANE = "the heights show no plane near those of its roof"
KEPT_FITS = "its planes fit the heights already"
KEPT_NO_SOLUTION = "there is no solution"
KEPT_INVALID = "it would be invalid"
KEPT_WORSE = "it would fit worse"

# These arise while the file is patched.
KEPT_DAMAGED = "its surfaces or their appearance are damaged"
KEPT_SHARED_FACE = "it shares a changed face with another city object or LoD"
KEPT_UNMATCHED_SURFACES = "its typed surfaces are not the faces of its solid"
KEPT_NO_SURFACE_MEMBERS = "it needs a new wall, and its solid has no list of surface members"

#: Where the parts of a building are kept for different reasons, the earliest of these is reported.
KEPT_REASON_PRIORITY = (
    KEPT_NO_SOLUTION,
    KEPT_INVALID,
    KEPT_WORSE,
    KEPT_FITS,
    KEPT_NO_PLANE,
    KEPT_NO_ROOF,
)


def most_telling_reason(reasons: list[str]) -> str:
    """Return the reason to report for a building, given those of its parts."""

    def priority(reason: str) -> int:
        without_details = reason.partition(" (")[0]
        return KEPT_REASON_PRIORITY.index(without_details)

    return min(reasons, key=priority, default=KEPT_FITS)
