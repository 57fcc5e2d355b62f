"""Name and publish the files that belong to a textured model: its atlases and an OBJ's MTL.

They lie beside the model and are named after it, so that any number of models can share a folder.
The command line imports this module at start-up.
"""

import contextlib
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from itertools import count, takewhile

from dsmbuild.io.output import check_output, refuse_to_replace_inputs, reporting_write_errors
from dsmbuild.io.publish import publish

#: This matches the end of an atlas's name.
ATLAS_NAME_ENDING = re.compile(r"\.atlas\d+\.jpg$")
#: The first line of our MTL files. It tells them from a user's own, which is never removed.
MTL_FIRST_LINE = "# Materials written by dsmbuild\n"


def atlas_name(model: str, number: int) -> str:
    """Return the file name of an atlas, for the path of its model.

    Examples
    --------
    >>> atlas_name("out/town.obj", 1)
    'town.obj.atlas1.jpg'
    """
    return f"{_portable_name(model)}.atlas{number}.jpg"


def mtl_name(model: str) -> str:
    """Return the file name of the materials, for the path of an OBJ file."""
    name = _portable_name(model)
    # A model that is called "town" must not take the materials of "town.obj".
    return name.removesuffix("obj") + "mtl" if name.endswith(".obj") else f"{name}.materials.mtl"


def check_companions(model: str, has_mtl: bool, overwrite: bool, inputs: Iterable[str]) -> None:
    """Raise `OutputError` before the work if a model's companions may not be written."""
    model = os.path.realpath(model)
    paths = _existing_atlases(model)
    if has_mtl:
        paths.append(_beside(model, mtl_name(model)))
    for path in paths:
        check_output(path, overwrite, inputs)


def earlier_companions(model: str) -> list[str]:
    """Return the paths of the companions that an earlier model of this name has left."""
    model = os.path.realpath(model)
    paths = _existing_atlases(model)
    mtl = _beside(model, mtl_name(model))
    if os.path.isfile(mtl):
        with contextlib.suppress(OSError), open(mtl, "rb") as file:
            if file.read(len(MTL_FIRST_LINE)) == MTL_FIRST_LINE.encode():
                paths.append(mtl)
    return paths


@contextlib.contextmanager
def staged_model(
    path: str, overwrite: bool, inputs: Iterable[str] = (), token: str | None = None
) -> Iterator[str]:
    """Yield a model's path in a scratch folder, and publish all files there after the block.

    The model comes last, and either all files appear or none. The companions of the model that it
    replaces go with that. The scratch folder's name holds `token`, which is random by default.
    """
    check_output(path, overwrite)
    model = os.path.realpath(path)
    scratch = _beside(model, f".dsmbuild-{token or secrets.token_hex(4)}.part")
    model_name = os.path.basename(model)
    try:
        with reporting_write_errors(path):
            # A run that was killed may have left its scratch folder.
            shutil.rmtree(scratch, ignore_errors=True)
            os.mkdir(scratch)
            yield os.path.join(scratch, model_name)
            targets = {}
            for name in sorted(os.listdir(scratch), key=lambda name: name == model_name):
                target = _beside(model, name)
                check_output(target, overwrite, inputs)
                targets[os.path.join(scratch, name)] = target
            obsolete = earlier_companions(model) if overwrite else []
            refuse_to_replace_inputs(inputs, *obsolete)
            publish(targets, path, obsolete)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def companion_sizes(scratch_model: str) -> dict[str, int]:
    """Return the bytes of each file that was written beside a model in `staged_model`."""
    folder, model_name = os.path.split(scratch_model)
    names = sorted(set(os.listdir(folder)) - {model_name})
    return {name: os.path.getsize(os.path.join(folder, name)) for name in names}


def _portable_name(model: str) -> str:
    """Return a model's file name in characters that need no quoting in a URL or in an OBJ file.

    A name that had other characters gets a checksum, which keeps it apart from similar names.
    """
    name = os.path.basename(model)
    portable = re.sub(r"^-|[^A-Za-z0-9_.-]", "_", name)
    if portable == name:
        return name
    stem, suffix = os.path.splitext(portable)
    return f"{stem}-{zlib.crc32(os.fsencode(name)):08x}{suffix}"


def _existing_atlases(model: str) -> list[str]:
    paths = (_beside(model, atlas_name(model, number)) for number in count(1))
    return list(takewhile(os.path.isfile, paths))


def _beside(path: str, name: str) -> str:
    return os.path.join(os.path.dirname(path), name)
