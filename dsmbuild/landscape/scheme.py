"""The rules that give the features of a map their class in the landscape.

The layers of the Dutch BGT and TOP10NL are known by name. For any other map the user writes a
*scheme*, which is a TOML file with a rule per layer. docs/landscape.md describes that file.
"""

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

#: Features with this class are left out.
IGNORED_KIND = "ignore"
#: The fields that hold a feature's level in the BGT and in TOP10NL.
DUTCH_LEVEL_FIELDS = ("relatievehoogteligging", "relatieve_hoogteligging", "hoogteniveau")


class LayerRule(NamedTuple):
    """How to classify the features of one layer.

    Where a rule has several names for a field, the first that the layer has is used.

    Attributes
    ----------
    kind : str
        The class of a feature that matches none of the `patterns`.
    class_fields : tuple of str
        The names of the field that the `patterns` are matched with.
    patterns : mapping
        The class for each shell-style pattern. The first match counts, and case is ignored.
    level_fields : tuple of str
        The names of the field with the level. Without any, `DUTCH_LEVEL_FIELDS` are tried.
    id_fields : tuple of str
        The names of the field with the id.
    """

    kind: str
    class_fields: tuple[str, ...] = ()
    patterns: Mapping[str, str] = {}
    level_fields: tuple[str, ...] = ()
    id_fields: tuple[str, ...] = ()

    @property
    def possible_kinds(self) -> set[str]:
        """The classes that the rule can give."""
        return {self.kind, *self.patterns.values()} - {IGNORED_KIND}

    def classify(self, value: Any) -> LandClass | None:
        """Return the class for a value of the class field, or None if the feature is ignored."""
        text = as_id(value).strip().lower()
        matches = (
            kind for pattern, kind in self.patterns.items() if fnmatchcase(text, pattern.lower())
        )
        kind = next(matches, self.kind)
        return None if kind == IGNORED_KIND else LandClass(kind)


_BGT_COVER_FIELDS = ("bgt_fysiekvoorkomen", "bgt-fysiekvoorkomen", "fysiekvoorkomen", "class")
_FOREST_PATTERNS = dict.fromkeys(("*bos", "bos:*", "houtwal", "populieren", "griend"), "forest")
_VEGETATION_PATTERNS = dict.fromkeys(
    ("grasland", "akkerland", "heide", "boomgaard", "*kwekerij", "dodenakker*"), "vegetation"
)
_BRIDGE_SUPPORT_PATTERNS = dict.fromkeys(("pijler", "landhoofd", "sloof", "pyloon"), "structure")

#: Each key is a regular expression for a layer's name in the BGT, in its CityGML and in TOP10NL.
_DUTCH_RULES = {
    "(ondersteunend)?wegdeel|(auxiliary)?trafficarea": LayerRule("road"),
    "waterdeel": LayerRule("water"),
    "onbegroeidterreindeel|ondersteunendwaterdeel|ongeclassificeerdobject": LayerRule("terrain"),
    "begroeidterreindeel|plantcover": LayerRule(
        "vegetation", class_fields=_BGT_COVER_FIELDS, patterns=_FOREST_PATTERNS
    ),
    "terrein": LayerRule(
        "terrain",
        class_fields=("typelandgebruik",),
        patterns=_FOREST_PATTERNS | _VEGETATION_PATTERNS,
    ),
    "overbruggingsdeel|bridgeconstructionelement": LayerRule(
        "bridge", class_fields=("typeoverbruggingsdeel", "class"), patterns=_BRIDGE_SUPPORT_PATTERNS
    ),
    "(overige)?scheiding": LayerRule("wall"),
    "kunstwerkdeel|overigbouwwerk": LayerRule("structure"),
    "pand|buildingpart|gebouw": LayerRule("building"),
}


def known_rule(layer_name: str) -> LayerRule | None:
    """Return the rule for a layer of the BGT or of TOP10NL, or None for any other layer.

    The name may have a prefix or a suffix, as in ``bgt_wegdeel`` and ``top10nl_wegdeel_vlak``.
    """
    without_namespace = layer_name.rpartition(":")[2]
    plain_name = re.sub(r"[^a-z0-9]", "", without_namespace.lower())
    prefix = "(bgt|imgeo|top10nl|top10)?"
    suffix = "(actueel)?(v|vlak|l|lijn|polygon|multipolygon)?"
    for names, rule in _DUTCH_RULES.items():
        if re.fullmatch(f"{prefix}({names}){suffix}", plain_name):
            return rule
    return None


def read_scheme(path: str) -> dict[str, LayerRule]:
    """Read a TOML scheme, and return its rules by the name of their layer."""
    try:
        with open(path, "rb") as file:
            data = file.read()
        is_utf16 = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE))
        tables = tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "a TOML scheme", error) from error
    return {layer: _parse_rule(table, f"{path}: [{layer}]") for layer, table in tables.items()}


def _parse_rule(table: Any, location: str) -> LayerRule:
    """Check one table of a scheme, and return its rule. `location` names it in a message."""
    # `rivers = "water"` is short for a table with only a class.
    if not isinstance(table, dict):
        table = {"class": table}

    unknown_keys = table.keys() - {"class", "field", "values", "level", "id"}
    if unknown_keys:
        raise InputError(
            f"{location} has the key '{min(unknown_keys)}'; "
            "choose from class, field, values, level and id"
        )
    patterns = table.get("values", {})
    if not isinstance(patterns, dict) or bool(patterns) != ("field" in table):
        raise InputError(
            f"{location} needs a field and its values together, "
            'as in values = { wood = "forest" }'
        )
    if not patterns and "class" not in table:
        raise InputError(
            f'{location} has no class; add one, as in class = "road", or class = "{IGNORED_KIND}"'
        )
    default_kind = table.get("class", IGNORED_KIND)
    choices = [*LandClass, IGNORED_KIND]
    for kind in (default_kind, *patterns.values()):
        if kind not in choices:
            raise InputError(f"{location} has the class {kind!r}; choose from {', '.join(choices)}")

    def field_names(key: str) -> tuple[str, ...]:
        return (str(table[key]),) if key in table else ()

    return LayerRule(
        kind=default_kind,
        class_fields=field_names("field"),
        patterns=patterns,
        level_fields=field_names("level"),
        id_fields=field_names("id"),
    )
