"""What the `rtpmend bench` commands share."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import click

from receiver.daemon.progress import progress_bar
from rtpmend.bench import pool
from rtpmend.bench.report.table import Table
from rtpmend.cli import running
from rtpmend.cli.parameters import FILE, Parsed
from sender.source import Source, open_video
from wire.errors import InputError

Command = TypeVar("Command", bound=Callable[..., Any])

_PROGRESS_SECONDS = 10  # between lines, where there is no terminal for a bar


def numbers(name: str, least: float, most: float, kind: type = float) -> Parsed:
    """A list with commas, which may be empty."""

    def number(word: str) -> float:
        with contextlib.suppress(ValueError):
            if least <= (value := kind(word[:-1]) / 100 if word.endswith("%") else kind(word)) <= most:
                return kind(value)  # type: ignore[no-any-return]
        raise ValueError(f"must be numbers from {least:g} to {most:g} with commas between them, not {word!r}")

    return Parsed(
        f"{name},...", lambda text: sorted({number(word.strip()) for word in text.split(",") if word.strip()})
    )


seed_option = click.option("--seed", default=0, help="The same seed does the same damage.")
json_option = click.option("--json", "json_path", type=FILE, metavar="FILE", help="Write the figures here.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace reports that exist.")


def report_options(function: Command) -> Command:
    options = [
        seed_option,
        click.option("--jobs", type=click.IntRange(1, 256), metavar="N", help="Processes.  [default: one a core]"),
        json_option,
        click.option(
            "--html",
            "html_path",
            type=FILE,
            metavar="FILE",
            help="Write the report here. Each of the two goes beside the other, or else gets a new name here.",
        ),
        overwrite_option,
    ]
    for option in reversed(options):
        function = option(function)
    return function


@contextlib.contextmanager
def showing_progress() -> Iterator[pool.Progress]:
    running.start()
    said = 0.0
    try:
        with progress_bar(100) as bar:

            def progress(what: str, done: int, total: int) -> None:
                nonlocal said
                if sys.stderr.isatty():
                    bar(100 * done // max(total, 1), what)
                elif not done or time.monotonic() > said + _PROGRESS_SECONDS:
                    said = time.monotonic()
                    click.echo(f"{what}: {100 * done // total}%" if done else what, err=True)

            yield progress
    except KeyboardInterrupt:
        raise InputError("interrupted before the results were in") from None


def checked_source(name: str, size: tuple[int, int] | None = None, frames: int | None = None) -> Source:
    """Opened once now, so that a mistake in the last name does not come after the others' minutes."""
    source = Source(name, size=size, frames=frames)
    if name == "-" or source.is_live:
        raise InputError(f"{source}: a benchmark needs video that can be read again; record it to a file first")
    if not source.is_scene:
        with open_video(source):
            pass
    return source


def show_tables(tables: list[Table], *written: Path) -> None:
    click.echo("\n\n".join(table.markdown() for table in tables if table.rows))
    if written:
        click.echo(f"Wrote {' and '.join(map(str, written))}.", err=True)
