"""Recognise the rows of the Dutch registers, BAG and BGT, whose buildings do not stand.

The registers keep a row for every earlier version of a building, and rows for buildings that are
demolished or only planned.
"""

from collections.abc import Callable
from typing import Any

from dsmbuild.io.fields import find_field

#: The statuses in the BAG of a building that does not stand, and how the user is told of each.
BAG_INACTIVE_STATUSES = {
    "pand gesloopt": "demolished",
    "niet gerealiseerd pand": "never built",
    "bouwvergunning verleend": "only permitted",
    "pand ten onrechte opgevoerd": "entered by mistake",
}
#: The same for the BGT.
BGT_INACTIVE_STATUSES = {"plan": "only planned", "historie": "historic"}
#: A layer with one of these fields, or with a BGT status, is taken for a register.
REGISTER_FIELDS = ("identificatie", "lokaalID", "oorspronkelijkBouwjaar", "bouwjaar")
#: A row of a register is historic if it has a date in one of these fields.
REGISTER_END_DATE_FIELDS = (
    # These are from BAG 2.0.
    "eindGeldigheid",
    "eindRegistratie",
    "tijdstipInactief",
    "tijdstipNietBagLV",
    # These are from its conversions, and from BAG 1.0.
    "eind_geldigheid",
    "eind_registratie",
    "einddatumtijdvakgeldigheid",
    # These are from the BGT.
    "objectEindTijd",
    "terminationDate",
)
#: A date in one of these years stands for no end.
OPEN_ENDED_YEARS = ("2299", "9999")
#: The ways in which the flag of an inactive row says yes, in lower case. The "j" is for "ja".
REGISTER_TRUE_VALUES = ("true", "t", "j", "1")


def inactivity_test(fields: list[str]) -> Callable[[dict[str, Any]], str | None]:
    """Return the test for the rows of a layer that has these fields.

    The test takes a row's attributes. It returns why the building does not stand, or None if it
    does.
    """
    bag_status = find_field(fields, "pandstatus", "status")
    bgt_status = find_field(fields, "bgt-status", "bgt_status")
    inactive_flag = find_field(fields, "aanduidingrecordinactief")
    end_dates = []
    if bgt_status or find_field(fields, *REGISTER_FIELDS):
        for name in REGISTER_END_DATE_FIELDS:
            if field := find_field(fields, name):
                end_dates.append(field)
    if not (bag_status or bgt_status or inactive_flag or end_dates):
        return lambda _attributes: None

    def why_inactive(attributes: dict[str, Any]) -> str | None:
        if any(_is_end_date(_field_text(attributes, field)) for field in end_dates):
            return "historic"
        if _field_text(attributes, inactive_flag) in REGISTER_TRUE_VALUES:
            return "historic"
        bag_reason = BAG_INACTIVE_STATUSES.get(_field_text(attributes, bag_status))
        return bag_reason or BGT_INACTIVE_STATUSES.get(_field_text(attributes, bgt_status))

    return why_inactive


def _field_text(attributes: dict[str, Any], field: str | None) -> str:
    """Return a value as text in lower case, which is empty if the field or the value is missing."""
    value = attributes.get(field) if field else None
    return str(value or "").strip().lower()


def _is_end_date(text: str) -> bool:
    return text[:1].isdigit() and not text.startswith(OPEN_ENDED_YEARS)
