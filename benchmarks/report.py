"""What the benchmarks share: where things are, and how results are printed."""

import os
import platform
import re
import sys
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"
SITES = SHARED / "sites"
JUDGE = SHARED / "judge"
DSMBUILD = [sys.executable, "-m", "dsmbuild"]


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}"


def table(title, header, rows):
    """Print Markdown, a row at a time."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join('' if value is None else str(value) for value in row)} |", flush=True)
