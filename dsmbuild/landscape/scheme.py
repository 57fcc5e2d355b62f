"""Which class of the landscape a map's features have: in the BGT, in TOP10NL, or as a TOML file says."""

import re
import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from dsmbuild.errors import InputError
from dsmbuild.io.fields import as_id
from dsmbuild.io.paths import unreadable_error
from dsmbuild.landform import LandClass

IGNORE = "ignore"
LEVELS = "relatievehoogteligging", "relatieve_hoogteligging", "hoogteniveau"


class Rule(NamedTuple):
    """For one layer. Of several names for a field, the first that it has counts."""

    kind: str
    field: tuple[str, ...] = ()
    values: Mapping[
        str, str
    ] = {}  # patterns for that field, with the classes that they give instead
    level: tuple[str, ...] = ()  # without one, any of `LEVELS`
    id: tuple[str, ...] = ()

    def kind_of(self, value: Any) -> LandClass | None:
        text = as_id(value).strip().lower()
        kind = next(
            (its for pattern, its in self.values.items() if fnmatchcase(text, pattern.lower())),
            self.kind,
        )
        return None if kind == IGNORE else LandClass(kind)


_COVER = "bgt_fysiekvoorkomen", "bgt-fysiekvoorkomen", "fysiekvoorkomen", "class"
_WOODS = dict.fromkeys(("*bos", "bos:*", "houtwal", "populieren", "griend"), "forest")
_GREEN = dict.fromkeys(
    ("grasland", "akkerland", "heide", "boomgaard", "*kwekerij", "dodenakker*"), "vegetation"
)
_SUPPORTS = dict.fromkeys(("pijler", "landhoofd", "sloof", "pyloon"), "structure")
_DUTCH = {  # the BGT's names, those in its CityGML, and TOP10NL's
    "(ondersteunend)?wegdeel|(auxiliary)?trafficarea": Rule("road"),
    "waterdeel": Rule("water"),
    "onbegroeidterreindeel|ondersteunendwaterdeel|ongeclassificeerdobject": Rule("terrain"),
    "begroeidterreindeel|plantcover": Rule("vegetation", _COVER, _WOODS),
    "terrein": Rule("terrain", ("typelandgebruik",), _WOODS | _GREEN),
    "overbruggingsdeel|bridgeconstructionelement": Rule(
        "bridge", ("typeoverbruggingsdeel", "class"), _SUPPORTS
    ),
    "(overige)?scheiding": Rule("wall"),
    "kunstwerkdeel|overigbouwwerk": Rule("structure"),
    "pand|buildingpart|gebouw": Rule("building"),
}


def known_rule(layer: str) -> Rule | None:
    """Also for such names as bgt_wegdeel and top10nl_wegdeel_vlak."""
    letters = re.sub(r"[^a-z0-9]", "", layer.rpartition(":")[2].lower())
    dressed = "(bgt|imgeo|top10nl|top10)?({})(actueel)?(v|vlak|l|lijn|polygon|multipolygon)?"
    return next(
        (rule for names, rule in _DUTCH.items() if re.fullmatch(dressed.format(names), letters)),
        None,
    )


def read_scheme(path: str) -> dict[str, Rule]:
    """A table per layer: see docs/landscape.md."""
    try:
        with open(path, "rb") as file:
            data = file.read()
        layers = tomllib.loads(
            data.decode("utf-16" if data[:2] in (BOM_UTF16_LE, BOM_UTF16_BE) else "utf-8-sig")
        )
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "a TOML scheme", error) from error
    return {layer: _rule(table, f"{path}: [{layer}]") for layer, table in layers.items()}


def _rule(table: Any, place: str) -> Rule:
    table = table if isinstance(table, dict) else {"class": table}
    if unknown := table.keys() - {"class", "field", "values", "level", "id"}:
        raise InputError(
            f"{place} has the key '{min(unknown)}'; choose from class, field, values, level and id"
        )
    values = table.get("values", {})
    if not isinstance(values, dict) or bool(values) != ("field" in table):
        raise InputError(
            f'{place} needs a field and its values together, as in values = {{ wood = "forest" }}'
        )
    if not values and "class" not in table:
        raise InputError(
            f'{place} has no class; add one, as in class = "road", or class = "{IGNORE}"'
        )
    for kind in (usual := table.get("class", IGNORE), *values.values()):
        if kind not in (*LandClass, IGNORE):
            raise InputError(
                f"{place} has the class {kind!r}; choose from {', '.join([*LandClass, IGNORE])}"
            )
    field, level, name = (
        (str(table[key]),) if key in table else () for key in ("field", "level", "id")
    )
    return Rule(usual, field, values, level, name)
