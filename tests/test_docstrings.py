"""The docstrings of the public names are complete, and the examples in all docstrings run."""

import dataclasses
import doctest
import enum
import importlib
import inspect
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import dsmbuild
from tests.support import ROOT

PACKAGE = Path(dsmbuild.__file__).parent
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def public_functions():
    """Yield the name and the object of each public function and method."""
    for name in dsmbuild.__all__:
        public = getattr(dsmbuild, name)
        if inspect.isfunction(public):
            yield pytest.param(public, id=name)
        for member in vars(public) if inspect.isclass(public) else ():
            if not member.startswith("_") and inspect.isroutine(getattr(public, member)):
                yield pytest.param(getattr(public, member), id=f"{name}.{member}")


def described(section):
    """Return the names in a section that have both a type and a description."""
    entries = [entry for entry in section if entry.type and entry.desc]
    return [name.strip(" *") for entry in entries for name in entry.name.split(",")]


@pytest.mark.parametrize("name", dsmbuild.__all__)
def test_every_public_name_has_an_example(name):
    # __doc__, unlike inspect.getdoc, does not inherit.
    docstring = NumpyDocString(inspect.cleandoc(getattr(dsmbuild, name).__doc__))
    assert any(line.startswith(">>> ") for line in docstring["Examples"])


@pytest.mark.parametrize("function", list(public_functions()))
def test_every_parameter_and_result_is_described(function):
    docstring = NumpyDocString(inspect.cleandoc(function.__doc__))
    signature = inspect.signature(function)
    parameters = [name for name in signature.parameters if name != "self"]
    assert described(docstring["Parameters"]) == parameters
    if signature.return_annotation is not None:
        assert docstring["Returns"] or docstring["Yields"]


@pytest.mark.parametrize("name", [name for name in dsmbuild.__all__ if name[0].isupper()])
def test_every_attribute_of_a_public_class_is_described(name):
    public = getattr(dsmbuild, name)
    docstring = NumpyDocString(inspect.cleandoc(public.__doc__))
    if dataclasses.is_dataclass(public):
        attributes = {field.name for field in dataclasses.fields(public)}
    elif isinstance(public, enum.EnumType):
        attributes = set(public.__members__)
    else:
        attributes = set(getattr(public, "_fields", ()))
    assert docstring["Summary"]
    assert attributes <= set(described(docstring["Attributes"]))


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_examples_run(module, tmp_path, monkeypatch):
    (tmp_path / "sample_dsm").symlink_to(ROOT / "sample_dsm")
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    results = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert results.attempted > 0
    assert results.failed == 0
