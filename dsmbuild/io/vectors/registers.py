"""The Dutch registers, BAG and BGT, also hold rows for buildings that do not stand."""

from collections.abc import Callable
from typing import Any

from dsmbuild.io.fields import find_field

STATUSES = {
    "pand gesloopt": "demolished",
    "niet gerealiseerd pand": "never built",
    "bouwvergunning verleend": "only permitted",
    "pand ten onrechte opgevoerd": "entered by mistake",
}
BGT_STATUSES = {"plan": "only planned", "historie": "historic"}
ENDS = (
    *("eindGeldigheid", "eindRegistratie", "tijdstipInactief", "tijdstipNietBagLV"),  # BAG 2.0
    *(
        "eind_geldigheid",
        "eind_registratie",
        "einddatumtijdvakgeldigheid",
    ),  # its conversions, and BAG 1.0
    *("objectEindTijd", "terminationDate"),  # BGT
)
NEVER = ("2299", "9999")  # years that stand for no end


def inactivity_test(fields: list[str]) -> Callable[[dict[str, Any]], str | None]:
    """The function that says, from a row's attributes, why its building does not stand. None if it does."""
    status, bgt = (
        find_field(fields, "pandstatus", "status"),
        find_field(fields, "bgt-status", "bgt_status"),
    )
    is_register = bgt or find_field(
        fields, "identificatie", "lokaalID", "oorspronkelijkBouwjaar", "bouwjaar"
    )
    ends = [field for name in ENDS if is_register and (field := find_field(fields, name))]
    flag = find_field(fields, "aanduidingrecordinactief")

    def why(attributes: dict[str, Any]) -> str | None:
        def text(field: str | None) -> str:
            return str(attributes.get(field or "") or "").strip().lower()

        if any(text(end)[:1].isdigit() and not text(end).startswith(NEVER) for end in ends) or text(
            flag
        ) in (
            "true",
            "t",
            "j",
            "1",
        ):
            return "historic"
        return STATUSES.get(text(status)) or BGT_STATUSES.get(text(bgt))

    return why if status or bgt or ends or flag else lambda _: None
