"""Where a benchmark's results go. The files are claimed before it runs, so that a bad name costs no waiting."""

from __future__ import annotations

import contextlib
import importlib.metadata
import itertools
import json
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av

from receiver.outputs.files.output_file import OutputFile
from rtpmend.bench.pool import cores
from wire.errors import InputError

FORMAT_VERSION = 1
Results = dict[str, Any]  # what the JSON file holds


def machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), processor)
    return {
        "processor": processor,
        "cores": cores(),
        "python": platform.python_version(),
        "libavcodec": ".".join(map(str, av.library_versions["libavcodec"])),
        "rtpmend": importlib.metadata.version("rtpmend"),
    }


def describe_machine() -> str:
    return "rtpmend {rtpmend}, libavcodec {libavcodec}, Python {python}; {cores} cores of {processor}".format(
        **machine()
    )


def json_and_html(bench: str, json_path: Path | None, html_path: Path | None) -> tuple[Path, Path]:
    """The one that is not named goes beside the other; if neither is, they get names that nothing has yet."""
    if named := json_path or html_path:
        if not named.name:
            raise InputError(f"cannot write {named}: it is a folder")
        stem = named.parent / named.stem if named.suffix in (".json", ".html") else named
    else:
        stems = (Path(f"bench-{bench}-{number}" if number > 1 else f"bench-{bench}") for number in itertools.count(1))
        stem = next(each for each in stems if not any(Path(f"{each}.{kind}").exists() for kind in ("json", "html")))
    paths = json_path or Path(f"{stem}.json"), html_path or Path(f"{stem}.html")
    if paths[0].resolve() == paths[1].resolve():
        raise InputError(f"the JSON and the HTML report cannot both be {paths[0]}")
    return paths


@contextlib.contextmanager
def claimed(path: Path, overwrite: bool) -> Iterator[OutputFile]:
    with contextlib.closing(OutputFile(path, overwrite)) as file:
        yield file


def write(file: OutputFile, text: str) -> None:
    try:
        file.append(text.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"cannot write {file.path}: {error.strerror}") from None


def as_json(bench: str, results: Results) -> str:
    head = {"format": f"rtpmend bench {bench}", "version": FORMAT_VERSION, "machine": machine()}
    return json.dumps(head | results, indent=1, allow_nan=False) + "\n"
