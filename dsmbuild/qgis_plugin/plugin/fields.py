"""Make attribute fields in the way that each version of QGIS wants."""

from __future__ import annotations

from qgis.core import Qgis, QgsField
from qgis.PyQt import QtCore

#: From this version on, QGIS takes a field's type as a `QMetaType`, and deprecates `QVariant`.
FIRST_METATYPE_VERSION = 33800


def new_field(name: str, kind: type) -> QgsField:
    """Return a field for values of the type str, int, float or bool."""
    if Qgis.QGIS_VERSION_INT >= FIRST_METATYPE_VERSION:
        types = QtCore.QMetaType.Type
        text = types.QString
    else:
        types = QtCore.QVariant
        text = types.String
    by_kind = {str: text, int: types.LongLong, float: types.Double, bool: types.Bool}
    return QgsField(name, by_kind[kind])
