"""Make docs/reference.md from the code. Run `make docs`."""

import re

import click

from dsmbuild.cli import main
from dsmbuild.params import parameters
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference.md"


def row(*cells):
    return (
        "| "
        + " | ".join(
            re.sub(r"\s+", " ", str(cell)).replace("|", "\\|").replace("<", "\\<") for cell in cells
        )
        + " |"
    )


def lines():
    yield "# Options and parameters\n"
    yield "`make docs` makes this page from the code. `dsmbuild COMMAND --help` prints the same."
    for name, command in main.commands.items():
        context = click.Context(command, info_name=name)
        usage = " ".join(command.collect_usage_pieces(context))
        yield f"\n## {name}\n\n`dsmbuild {name} {usage}`\n\n{command.short_help}\n"
        yield "| Option | Meaning |\n|---|---|"
        options = [each for each in command.params if isinstance(each, click.Option)]
        for flags, meaning in filter(None, (option.get_help_record(context) for option in options)):
            yield row(f"`{flags}`", meaning)
    yield "\n## Parameters\n\n| Parameter | Default | Range | Meaning |\n|---|---|---|---|"
    for key, declared in parameters():
        limits, default = (
            declared.metadata.get("range"),
            f"{str(declared.default).lower()} {declared.metadata['unit']}",
        )
        yield row(
            f"`{key}`",
            default.strip(),
            "{} to {}".format(*limits) if limits else "",
            declared.metadata["help"],
        )


def page():
    return "\n".join(lines()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
