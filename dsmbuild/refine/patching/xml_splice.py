"""Edit an XML file by its bytes, so that its prefixes, comments, layout and encoding stay the same.

While the file is parsed, each element notes where its tags are. An edit then replaces a range of
bytes, and everything outside the edits is copied.
"""

import re
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder

from defusedxml.ElementTree import DefusedXMLParser

#: A whole start tag, in which a quoted value may hold a ">". The group is the tag's prefix.
XML_START_TAG_PATTERN = re.compile(rb"""<((?:[^\s/>:]+:)?)(?:[^>"']|"[^"]*"|'[^']*')*>""")


class ByteEdit(NamedTuple):
    """The replacement of the bytes from `start` up to `stop` by some `text`."""

    start: int
    stop: int
    text: str


class _LocatedElement(Element):
    """An element that knows the byte offsets at which its start tag and its end tag begin."""

    start_tag_offset: int
    end_tag_offset: int


class XmlSplicer(TreeBuilder):
    """Build the elements of a file, and make edits of them.

    The file must be parsed with `parser`, which refuses entities. Only elements that come from
    that parser can be edited.

    Parameters
    ----------
    data : bytes-like
        The whole file, in an encoding that has ASCII as a subset.
    on_end : callable
        A function that is called with each element once it is complete.
    """

    def __init__(self, data: Any, on_end: Callable[[Element], None]) -> None:
        super().__init__(element_factory=_LocatedElement)
        self.parser = DefusedXMLParser(target=self)
        self.root: Element | None = None
        self._data = data
        self._on_end = on_end
        self._expat = self.parser.parser

    def start(self, tag: Any, attrs: Any) -> Any:
        """Open an element for the parser, and note where its start tag is."""
        element: Any = super().start(tag, attrs)
        element.start_tag_offset = self._expat.CurrentByteIndex
        if self.root is None:
            self.root = element
        return element

    def end(self, tag: Any) -> Any:
        """Close an element for the parser, and note where its end tag is."""
        element: Any = super().end(tag)
        element.end_tag_offset = self._expat.CurrentByteIndex
        self._on_end(element)
        return element

    def prefix(self, element: Element) -> str:
        """Return an element's prefix with its colon, or "" if it has none.

        It is decoded as Latin-1, so that any bytes beyond ASCII are written back as they were.
        """
        return self._start_tag(element)[1].decode("latin-1")

    def remove(self, element: Any) -> ByteEdit:
        """Return the edit that removes an element."""
        start_tag = self._start_tag(element)
        if _is_self_closing(start_tag):
            stop = start_tag.end()
        else:
            stop = self._data.find(b">", element.end_tag_offset) + 1
        return ByteEdit(element.start_tag_offset, stop, "")

    def replace_content(self, element: Any, text: str) -> ByteEdit:
        """Return the edit that replaces everything between an element's tags."""
        start_tag = self._start_tag(element)
        if not _is_self_closing(start_tag):
            return ByteEdit(start_tag.end(), element.end_tag_offset, text)
        name = self.prefix(element) + element.tag.rpartition("}")[2]
        return ByteEdit(start_tag.end() - len("/>"), start_tag.end(), f">{text}</{name}>")

    def insert_after(self, element: Element, text: str) -> ByteEdit:
        """Return the edit that inserts some text straight after an element."""
        offset = self.remove(element).stop
        return ByteEdit(offset, offset, text)

    def write(self, edits: list[ByteEdit], out: BinaryIO) -> None:
        """Write the file with some edits. An edit within what another replaces is dropped."""
        copied_to = 0
        for edit in sorted(edits, key=_edit_order):
            if edit.start >= copied_to:
                out.write(self._data[copied_to : edit.start])
                out.write(edit.text.encode("latin-1"))
                copied_to = edit.stop
        out.write(self._data[copied_to:])

    def _start_tag(self, element: Any) -> re.Match[bytes]:
        match = XML_START_TAG_PATTERN.match(self._data, element.start_tag_offset)
        assert match
        return match


def _is_self_closing(start_tag: re.Match[bytes]) -> bool:
    return start_tag[0].endswith(b"/>")


def _edit_order(edit: ByteEdit) -> tuple[int, bool, int]:
    """Sort edits by their start. At one offset the insertions come first, and then the longest."""
    replaces_bytes = edit.start < edit.stop
    return edit.start, replaces_bytes, -edit.stop
