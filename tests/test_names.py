"""One name means one thing, so that a search finds the one home of a threshold or a class."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

import dsmbuild

PACKAGE = Path(dsmbuild.__file__).parent


def defined_names(path):
    """Yield the classes and the constants that a module defines."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for part in ast.walk(node):
                is_target = isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)
                if is_target and part.id.isupper():
                    yield part.id


@pytest.mark.slow
def test_no_two_modules_define_a_class_or_a_constant_of_the_same_name():
    homes = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for name in defined_names(path):
            homes[name].append(path.relative_to(PACKAGE).as_posix())
    assert len(homes) > 100
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
