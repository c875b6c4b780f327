"""Writes constraints.txt: the versions that are installed, and others where a Python has no wheel of those.

uv resolves for each Python without needing it. It prefers the versions in the file that it is told to write.
"""

from __future__ import annotations

import itertools
import operator
import subprocess
import sys
import tempfile
from pathlib import Path

PYTHONS = ("3.11", "3.12", "3.13", "3.14", "3.15")
PLATFORM = "x86_64-manylinux_2_28"
ROOT = Path(__file__).resolve().parents[1]


def _run(*arguments: object) -> str:
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout


def _resolve(python: str, preferred: str) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pins.txt")
        path.write_text(preferred)
        target = "--python-version", python, "--python-platform", PLATFORM, "--only-binary", ":all:"
        output = "--quiet", "--no-annotate", "--no-header", "--output-file", path
        _run("uv", "pip", "compile", "pyproject.toml", "--all-extras", *target, *output)
        return dict(line.split("==") for line in path.read_text().split())


def _marker(pythons: list[str]) -> str:
    if len(pythons) == 1:
        return f'python_version == "{pythons[0]}"'
    return f'python_version >= "{pythons[0]}" and python_version <= "{pythons[-1]}"'


def merged(pins: dict[str, dict[str, str]]) -> list[str]:
    """From the versions for each Python, oldest first. A package that differs is left free on any later Python."""
    lines = []
    for name in sorted({name for versions in pins.values() for name in versions}):
        needed = [(python, versions[name]) for python, versions in pins.items() if name in versions]
        by_version = itertools.groupby(needed, operator.itemgetter(1))
        runs = [(version, [python for python, _ in run]) for version, run in by_version]
        for version, pythons in runs:
            lines.append(f"{name}=={version}" + (f"; {_marker(pythons)}" if len(runs) > 1 else ""))
    return lines


def main() -> None:
    installed = _run("pip", "freeze", "--exclude-editable")
    pins = {python: _resolve(python, installed) for python in PYTHONS}
    (ROOT / "constraints.txt").write_text("".join(f"{line}\n" for line in merged(pins)))


if __name__ == "__main__":
    main()
