"""Read a model file as a stream of CityJSON documents, whatever its format.

A CityJSON file is one document. CityJSONSeq has a header and then a document for each feature.
CityGML is translated to the documents that CityJSONSeq would have.
"""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

from dsmbuild.errors import InputError
from dsmbuild.io.paths import unreadable_error

#: The bytes that may come before the first "<" of XML: byte order marks, the zeros of UTF-16, and
#: white space.
XML_LEADING_BYTES = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"
#: That "<" is looked for in this many bytes.
XML_PROBE_SIZE = 200


def read_documents(path: str) -> Iterator[Any]:
    """Return an iterator over the documents of a CityJSON, CityJSONSeq or CityGML file."""
    if not is_xml(path):
        return json_documents(path)
    from dsmbuild.io.models.citygml_read import read_citygml

    return read_citygml(path)


def is_xml(path: str) -> bool:
    """Return whether a file starts as XML does."""
    try:
        with open(path, "rb") as file:
            start = file.read(XML_PROBE_SIZE)
    except OSError as error:
        raise unreadable_error(path, "a model", error) from error
    return start.lstrip(XML_LEADING_BYTES).startswith(b"<")


def json_documents(path: str) -> Iterator[Any]:
    """Yield a JSON document for each line, or None for a damaged line.

    If the first line is not a whole document, the whole file is one.
    """
    try:
        with open(path, encoding="utf-8-sig") as file:
            first_line = file.readline()
            try:
                header = json.loads(first_line)
            except json.JSONDecodeError:
                header = json.loads(first_line + file.read())
            yield header
            for line in file:
                if line.strip():
                    yield _parse_line(line, path)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: is not text in UTF-8; give a model as CityJSON, CityJSONSeq or CityGML"
        ) from error
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "CityJSON", error) from error


def _parse_line(line: str, path: str) -> Any:
    """Return the document on a line, or None if it is damaged. Refuse a file that is cut short."""
    try:
        return json.loads(line)
    except (ValueError, RecursionError) as error:
        if not line.endswith("\n"):
            raise InputError(
                f"{path}: is cut short in its last line; copy it again, or remove that line"
            ) from error
        return None


def detect_model_format(path: str) -> str:
    """Return "CityJSON", "CityJSONSeq" or "CityGML", going by what is in the file."""
    if is_xml(path):
        return "CityGML"
    first_two = list(islice(json_documents(path), 2))
    return "CityJSONSeq" if len(first_two) > 1 else "CityJSON"
