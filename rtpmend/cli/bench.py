"""`rtpmend bench`."""

from __future__ import annotations

import contextlib
import tempfile
from pathlib import Path

import click

from rtpmend.bench import pool
from rtpmend.bench.report import files
from rtpmend.bench.speed import run as speed_run
from rtpmend.bench.speed.material import Material
from rtpmend.cli.bench_common import (
    checked_source,
    json_option,
    numbers,
    overwrite_option,
    report_options,
    seed_option,
    show_tables,
    showing_progress,
)
from rtpmend.cli.bench_compare import compare
from rtpmend.cli.parameters import SIZE
from sender.source import SCENE

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.group("bench")
def command() -> None:
    """Measure quality and speed. Each benchmark prints its tables as Markdown."""


command.add_command(compare)


@command.command()
@click.option("--streams", type=_FOLDER, help="Named CLIP.fFIRST.qpQP.MAP.264. Without it, the clips are encoded.")
@click.option("--clips", type=_FOLDER, required=True, help="The source video.")
@click.option("--clip", "names", multiple=True, metavar="TEXT", help="Only clips with this in their name. Repeatable.")
@click.option("--excerpts", type=click.IntRange(1), metavar="N", help="Of each clip.  [default: all streams, or 5]")
@click.option(
    "--qp",
    type=numbers("QP", 1, 51, int),
    default="",
    show_default=False,
    help="[default: all streams, or 16,20,24,28]",
)
@click.option(
    "--ber",
    type=numbers("RATE", 1e-6, 0.5),
    default="",
    show_default=False,
    help="[default: 0.0004,0.0008,0.0016,0.0032]",
)
@click.option("--size", type=SIZE, help="To encode the clips at.  [default: 176x144]")
@report_options
def thesis(
    streams: Path | None,
    clips: Path,
    names: tuple[str, ...],
    excerpts: int | None,
    qp: list[int],
    ber: list[float],
    size: tuple[int, int] | None,
    seed: int,
    jobs: int | None,
    json_path: Path | None,
    html_path: Path | None,
    overwrite: bool,
) -> None:
    """Repeat the experiment that SDMCB was published with.

    \b
      rtpmend bench thesis --streams jm-streams --clips clips --json thesis.json
      rtpmend bench thesis --clips my-clips --size 352x288 --excerpts 2
    """
    if size and streams:
        raise click.UsageError("--size is for clips that the bench encodes; --streams have their own")
    if size and not all(side % 16 == 0 and 32 <= side <= 2048 for side in size):
        raise click.BadParameter("width and height must be multiples of 16, from 32 to 2048", param_hint="--size")
    paths = files.json_and_html("thesis", json_path, html_path)
    with (
        files.claimed(paths[0], overwrite) as json_file,
        files.claimed(paths[1], overwrite) as html_file,
        showing_progress() as progress,
        pool.Pool(jobs or pool.cores(), progress) as workers,
    ):
        from rtpmend.bench.thesis import page, summary, tables, trial
        from rtpmend.bench.thesis.excerpts import QCIF, Selection, encode_excerpts, read_excerpts

        selection = Selection(names, qp, excerpts)
        if streams:
            material = read_excerpts(streams, clips, selection, workers)
        else:
            material = encode_excerpts(clips, size or QCIF, selection, seed, workers)
        outcomes = summary.run(material, ber or trial.ERROR_RATES, seed, workers)
        results = summary.summarise(outcomes)
        files.write(json_file, files.as_json("thesis", results))
        [shown] = workers.map("the report's pictures", trial.run_trials, [page.examples(outcomes)])
        files.write(html_file, page.render(results, outcomes, shown))
    show_tables([tables.main_table(results), tables.variants_table(results), tables.detection_table(results)], *paths)


@command.command()
@click.argument("name", metavar="[FILE]", default=SCENE)
@click.option("--only", type=click.Choice(speed_run.PARTS), multiple=True, help="Run only this part. Repeatable.")
@click.option("--seconds", type=click.IntRange(1, 120), default=20, metavar="N", help="Of video in each run.")
@click.option("--rounds", type=click.IntRange(1, 100), default=3, metavar="N", help="Times are the median of so many.")
@click.option("--streams", type=numbers("N", 1, 64, int), default="6,12", help="How many to receive at once.")
@seed_option
@json_option
@overwrite_option
def speed(
    name: str,
    only: tuple[str, ...],
    seconds: int,
    rounds: int,
    streams: list[int],
    seed: int,
    json_path: Path | None,
    overwrite: bool,
) -> None:
    """Measure time, delay and memory, beside FFmpeg and GStreamer if they are installed.

    FILE is any video; its first 60 frames are scaled, encoded and looped. Without it, a generated scene is used. All
    traffic stays on loopback. Run it on a quiet machine.
    """
    source = checked_source(name)
    with (
        files.claimed(json_path, overwrite) if json_path else contextlib.nullcontext() as json_file,
        showing_progress() as progress,
        tempfile.TemporaryDirectory(prefix="rtpmend-bench-") as folder,
    ):
        material = Material(source, Path(folder), seconds, rounds, streams, seed)
        results, tables = speed_run.measure(material, only or speed_run.PARTS, progress)
        if json_file:
            files.write(json_file, files.as_json("speed", results))
    show_tables(tables, *filter(None, [json_path]))
