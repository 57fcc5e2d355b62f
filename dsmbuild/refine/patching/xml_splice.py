"""Edit an XML file by its bytes, so that its prefixes, comments, layout and encoding stay as they are."""

import re
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder

from defusedxml.ElementTree import DefusedXMLParser

OPENING = re.compile(rb"""<((?:[^\s/>:]+:)?)(?:[^>"']|"[^"]*"|'[^']*')*>""")


class Edit(NamedTuple):
    start: int
    stop: int
    text: str


class Placed(Element):
    """An element that knows where its two tags start."""

    opens: int
    closes: int


class Splicer(TreeBuilder):
    """Parse `data` with `parser`, which refuses entities, and make edits of the elements that come from it.

    The encoding must have ASCII as a subset. `ended` is told of each element that is complete.
    """

    def __init__(self, data: Any, ended: Callable[[Element], None]) -> None:
        super().__init__(element_factory=Placed)
        self.bytes, self._ended = data, ended
        self.parser = DefusedXMLParser(target=self)
        self.root: Element | None = None
        self._expat = self.parser.parser

    def start(self, tag: Any, attrs: Any) -> Any:
        element: Any = super().start(tag, attrs)
        element.opens = self._expat.CurrentByteIndex
        self.root = element if self.root is None else self.root
        return element

    def end(self, tag: Any) -> Any:
        element: Any = super().end(tag)
        element.closes = self._expat.CurrentByteIndex
        self._ended(element)
        return element

    def prefix(self, element: Element) -> str:
        """With its colon, if it has one. Beyond ASCII it is as Latin-1 would show it."""
        return self._opening(element)[1].decode("latin-1")

    def removal(self, element: Any) -> Edit:
        opening = self._opening(element)
        stop = (
            opening.end()
            if opening[0].endswith(b"/>")
            else self.bytes.find(b">", element.closes) + 1
        )
        return Edit(element.opens, stop, "")

    def filling(self, element: Any, text: str) -> Edit:
        """In the place of its content."""
        opening = self._opening(element)
        if not opening[0].endswith(b"/>"):
            return Edit(opening.end(), element.closes, text)
        return Edit(
            opening.end() - 2,
            opening.end(),
            f">{text}</{self.prefix(element)}{element.tag.rpartition('}')[2]}>",
        )

    def after(self, element: Element, text: str) -> Edit:
        return Edit(stop := self.removal(element).stop, stop, text)

    def write(self, edits: list[Edit], out: BinaryIO) -> None:
        """An edit within what another replaces is dropped."""
        done = 0
        for start, stop, text in sorted(
            edits, key=lambda edit: (edit.start, edit.start < edit.stop, -edit.stop)
        ):
            if start >= done:
                out.write(self.bytes[done:start] + text.encode("latin-1"))
                done = stop
        out.write(self.bytes[done:])

    def _opening(self, element: Any) -> re.Match[bytes]:
        found = OPENING.match(self.bytes, element.opens)
        assert found
        return found
