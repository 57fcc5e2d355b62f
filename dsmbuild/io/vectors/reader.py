"""Call pyogrio with the right options, and get text right whatever encoding a file declares.

Many files declare no encoding, or a wrong one. Unless the user states one, such a file is read as
Latin-1, which accepts any bytes and loses none. Each text is then decoded again: as UTF-8 if its
bytes allow that, and otherwise as Windows-1252.
"""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from pyogrio.errors import DataLayerError, DataSourceError

from dsmbuild.errors import InputError
from dsmbuild.io.fields import as_utf8, as_windows_1252
from dsmbuild.io.paths import unreadable_error
from dsmbuild.io.vectors.downloads import Download
from dsmbuild.io.vectors.gdal_config import gdal_config

#: GDAL's name for Latin-1.
LATIN_1 = "ISO-8859-1"
#: Without these, GDAL writes a .gfs file beside a GML file, and fetches the schema that it names.
GML_OPEN_OPTIONS = {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"}
#: The configuration for reading GML. Of a feature's several geometries GDAL would otherwise keep
#: the last, which in the BGT is the place of a label.
GML_READ_CONFIG = {
    "GML_FETCH_ALL_GEOMETRIES": "YES",
    "GML_DOWNLOAD_SCHEMA": "NO",
    "GML_SKIP_CORRUPTED_FEATURES": "YES",
}

log = logging.getLogger(__name__)

# pyogrio refuses a layer of mixed geometries with Z or M, because it has no name for these codes.
with contextlib.suppress(ImportError):
    from pyogrio._geometry import GEOMETRY_TYPES

    for code in (2**31, -(2**31), 2000, 3000):
        GEOMETRY_TYPES.setdefault(code, "Unknown")


@contextlib.contextmanager
def reading_vectors(path: str, where: str | None = None) -> Iterator[None]:
    """Configure GDAL for reading, silence its warnings, and turn its errors into `InputError`.

    Every call that reads through pyogrio goes inside. `where` is the filter in use, for messages.
    A `UnicodeDecodeError` is left for the caller, which may try another encoding.
    """
    try:
        with gdal_config(GML_READ_CONFIG), warnings.catch_warnings(action="ignore"):
            yield
    except UnicodeDecodeError:
        raise
    except (DataSourceError, DataLayerError, ValueError) as error:
        if where is not None and "SQL" in str(error):
            raise InputError(
                f'{path}: GDAL does not accept the filter "{where}"; check --where'
            ) from error
        raise unreadable_error(path, "footprints", error) from error


class LayerReader:
    """The calls into pyogrio for one layer, and what they have shown about its encoding.

    Parameters
    ----------
    path : str
        The path that the user gave, for messages.
    layer : str or None
        The name of the layer.
    encoding : str or None
        The encoding that the user stated.
    download : Download or None
        How to open the file, if it is of a kind that needs help.

    Attributes
    ----------
    last_feature_count : int
        The number of features in the last read, which `VectorLayer` notes here.
    """

    def __init__(
        self, path: str, layer: str | None, encoding: str | None, download: Download | None
    ) -> None:
        self._path = path
        self._layer = layer
        self._download = download
        self._encoding = encoding
        self._is_encoding_stated = encoding is not None
        self._decodes_again = False
        self._warns_of_guess = False
        self.last_feature_count = 0

        if download:
            is_csv = download.source.startswith("CSV:")
        else:
            is_csv = path.lower().endswith((".csv", ".tsv"))
        is_utf8_copy = download is not None and download.copy is not None
        if is_csv and (not encoding or is_utf8_copy):
            # pyogrio would take the encoding of the locale.
            self._encoding = "UTF-8"

    def call(self, function: Callable[..., Any], source: str, **options: Any) -> Any:
        """Call a function of pyogrio on a file. Fall back to Latin-1 if it cannot be decoded."""
        if source.lower().endswith((".gml", ".xml")):
            options |= GML_OPEN_OPTIONS
        if self._download:
            options |= self._download.options
        try:
            with reading_vectors(self._path, options.get("where")):
                return function(source, layer=self._layer, encoding=self._encoding, **options)
        except UnicodeDecodeError as error:
            if self._is_encoding_stated or self._encoding == LATIN_1:
                raise InputError(
                    f"{self._path}: its text is not {self._encoding}; give another --encoding"
                ) from error
            self._encoding = LATIN_1
            self._decodes_again = True
            self._warns_of_guess = True
            return self.call(function, source, **options)

    def choose_encoding(self, info: dict[str, Any]) -> None:
        """Decide how to decode the layer, from the result of `pyogrio.read_info`."""
        if info["driver"] == "ESRI Shapefile" and not self._is_encoding_stated:
            # GDAL takes a shapefile that declares nothing for Latin-1, but many such are UTF-8.
            self._decodes_again = True
            if info["encoding"] == LATIN_1:
                self._warns_of_guess = True
        elif self._encoding is None:
            # For a driver that does not say, pyogrio would take the encoding of the locale.
            self._encoding = "UTF-8"

    def repair_text(self, text: str) -> str:
        """Return a text decoded again, if it may have been mistaken for Latin-1."""
        if not self._decodes_again or text.isascii():
            return text
        utf8 = as_utf8(text)
        if utf8 is not None:
            return utf8
        if self._warns_of_guess:
            log.warning(
                "%s: taking its text to be Windows-1252; --encoding gives another", self._path
            )
            self._warns_of_guess = False
        return as_windows_1252(text)
