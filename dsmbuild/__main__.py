"""The entry point of the program `dsmbuild`."""

import io
import sys

from dsmbuild.cli import main
from dsmbuild.cli.console import OWN_PROCESS


def start() -> None:
    """Run the command line as a process of its own."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The help has characters that a code page may lack.
        sys.stdout.reconfigure(errors="backslashreplace")
    main(prog_name="dsmbuild", obj=OWN_PROCESS)


if __name__ == "__main__":
    start()
