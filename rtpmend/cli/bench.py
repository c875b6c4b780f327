"""`rtpmend bench`."""

from __future__ import annotations

import contextlib
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import click

from receiver.daemon import values
from receiver.daemon.progress import progress_bar
from rtpmend.bench import pool
from rtpmend.bench.report import files
from rtpmend.bench.report.table import Table
from rtpmend.bench.speed import run as speed_run
from rtpmend.bench.speed.material import Material
from rtpmend.cli import running
from rtpmend.cli.parameters import BITRATE, FILE, SHARE, SIZE, Parsed
from sender.encoder import PROFILES, EncoderSettings
from sender.source import SCENE, Source, open_video
from wire.errors import InputError

Command = TypeVar("Command", bound=Callable[..., Any])

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_PROGRESS_SECONDS = 10  # between lines, where there is no terminal for a bar


def _numbers(name: str, least: float, most: float, kind: type = float) -> Parsed:
    """A list with commas, which may be empty."""

    def number(word: str) -> float:
        with contextlib.suppress(ValueError):
            if least <= (value := kind(word[:-1]) / 100 if word.endswith("%") else kind(word)) <= most:
                return kind(value)  # type: ignore[no-any-return]
        raise ValueError(f"must be numbers from {least:g} to {most:g} with commas between them, not {word!r}")

    return Parsed(
        f"{name},...", lambda text: sorted({number(word.strip()) for word in text.split(",") if word.strip()})
    )


def _losses(text: str) -> list[tuple[float, float]]:
    """Each rate, and the mean length of its runs."""
    losses = []
    for word in filter(None, map(str.strip, text.split(","))):
        match = re.fullmatch(r"([0-9]{1,2}(?:\.[0-9]{1,6})?)%(?:x([1-9][0-9]{0,2}))?", word)
        if not match or float(match[1]) > 50:
            raise ValueError(f"must be like 1%,3%x3 (3% in runs of 3), up to 50%, not {word!r}")
        losses.append((float(match[1]) / 100, float(match[2] or 1)))
    return losses


_seed_option = click.option("--seed", default=0, help="The same seed does the same damage.")
_json_option = click.option("--json", "json_path", type=FILE, metavar="FILE", help="Write the figures here.")
_overwrite_option = click.option("--overwrite", is_flag=True, help="Replace reports that exist.")


def _report_options(function: Command) -> Command:
    options = [
        _seed_option,
        click.option("--jobs", type=click.IntRange(1, 256), metavar="N", help="Processes.  [default: one a core]"),
        _json_option,
        click.option(
            "--html",
            "html_path",
            type=FILE,
            metavar="FILE",
            help="Write the report here. Each of the two goes beside the other, or else gets a new name here.",
        ),
        _overwrite_option,
    ]
    for option in reversed(options):
        function = option(function)
    return function


@contextlib.contextmanager
def _running() -> Iterator[pool.Progress]:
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


def _source(name: str, size: tuple[int, int] | None = None, frames: int | None = None) -> Source:
    """Opened once now, so that a mistake in the last name does not come after the others' minutes."""
    source = Source(name, size=size, frames=frames)
    if name == "-" or source.is_live:
        raise InputError(f"{source}: a benchmark needs video that can be read again; record it to a file first")
    if not source.is_scene:
        with open_video(source):
            pass
    return source


def _show(tables: list[Table], *written: Path) -> None:
    click.echo("\n\n".join(table.markdown() for table in tables if table.rows))
    if written:
        click.echo(f"Wrote {' and '.join(map(str, written))}.", err=True)


@click.group("bench")
def command() -> None:
    """Measure quality and speed. Each benchmark prints its tables as Markdown."""


@command.command()
@click.option("--streams", type=_FOLDER, help="Named CLIP.fFIRST.qpQP.MAP.264. Without it, the clips are encoded.")
@click.option("--clips", type=_FOLDER, required=True, help="The source video.")
@click.option("--clip", "names", multiple=True, metavar="TEXT", help="Only clips with this in their name. Repeatable.")
@click.option("--excerpts", type=click.IntRange(1), metavar="N", help="Of each clip.  [default: all streams, or 5]")
@click.option(
    "--qp",
    type=_numbers("QP", 1, 51, int),
    default="",
    show_default=False,
    help="[default: all streams, or 16,20,24,28]",
)
@click.option(
    "--ber",
    type=_numbers("RATE", 1e-6, 0.5),
    default="",
    show_default=False,
    help="[default: 0.0004,0.0008,0.0016,0.0032]",
)
@click.option("--size", type=SIZE, help="To encode the clips at.  [default: 176x144]")
@_report_options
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
        _running() as progress,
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
    _show([tables.main_table(results), tables.variants_table(results), tables.detection_table(results)], *paths)


@command.command()
@click.argument("names", metavar="[FILE]...", nargs=-1)
@click.option("--frames", type=click.IntRange(3, 1800), default=90, metavar="N", help="Of each clip, at most.")
@click.option("--size", type=SIZE, help="Scale to this size.")
@click.option("--profile", type=click.Choice(PROFILES), default="high", help="baseline is CAVLC, the others CABAC.")
@click.option("--qp", default=26, help="Constant quantizer, 1 to 51.")
@click.option("--slice-size", type=int, metavar="BYTES", help="0 is one slice a picture.  [default: one packet]")
@click.option("--keyint", default=30, metavar="FRAMES", help="Keyframe interval.")
@click.option("--b-pictures", type=click.IntRange(0, 16), default=0, metavar="N", help="In a row.")
@click.option("--ber", type=_numbers("RATE", 0, 0.5), default="3e-6,1e-5,3e-5,1e-4", help="'' skips a sweep.")
@click.option(
    "--burstiness", type=_numbers("G", 0, 0.999), default="0.5,0.9,0.97", help="A burst lasts 1 / (1 - G) bits."
)
@click.option("--burst-ber", type=click.FloatRange(0, 0.5), default=1e-4, metavar="RATE", help="For that sweep.")
@click.option("--loss", type=_numbers("RATE", 0, 1), default="1%,3%,5%,10%", help="Independent packet loss.")
@click.option("--runs", type=click.IntRange(1, 1000), default=3, metavar="N", help="At each point, a seed each.")
@click.option(
    "--repair-trials", type=click.IntRange(0, 10_000), default=200, metavar="N", help="For each row of the repairs."
)
@click.option(
    "--recovery",
    type=Parsed("LOSS,...", _losses),
    default="1%,3%x3",
    help="Links on which to compare resends and repair packets; x3 is in runs of 3.",
)
@click.option("--round-trip", type=Parsed("TIME", values.latency), default="150ms", help="Of those links.")
@click.option("--link-bitrate", type=BITRATE, default="0", help="What is sent over them; 0 is as much as --qp gives.")
@click.option("--recovery-seconds", type=click.IntRange(1, 120), default=12, metavar="N", help="Of each run on them.")
@click.option("--fec", type=SHARE, default="15%", help="The share of repair packets on them.")
@click.option("--srt", "with_srt", is_flag=True, help="Also run GStreamer's SRT over them, in real time.")
@_report_options
def compare(
    names: tuple[str, ...],
    frames: int,
    size: tuple[int, int] | None,
    b_pictures: int,
    ber: list[float],
    burstiness: list[float],
    burst_ber: float,
    loss: list[float],
    runs: int,
    repair_trials: int,
    recovery: list[tuple[float, float]],
    round_trip: float,
    link_bitrate: int,
    recovery_seconds: int,
    fec: float,
    with_srt: bool,
    seed: int,
    jobs: int | None,
    json_path: Path | None,
    html_path: Path | None,
    overwrite: bool,
    **encoding: Any,
) -> None:
    """Compare picture quality with libavcodec's, over a range of bad links.

    FILE is any video. Without one, a generated scene is used.

    \b
      rtpmend bench compare flight.mp4 --html flight.html
      rtpmend bench compare door.mkv --slice-size 0 --ber '' --burstiness '' --loss 1%,2%
    """
    from rtpmend.bench.compare import page, run, srt, sweeps, tables
    from rtpmend.bench.compare.recovery import RecoveryPlan
    from rtpmend.bench.compare.transport import LossyLink

    if b_pictures and encoding["profile"] == "baseline":
        raise click.UsageError("the baseline profile has no B pictures")
    points = sweeps.points(ber, burstiness, burst_ber, loss)
    if not points and not repair_trials and not recovery:
        raise click.UsageError("nothing is left to measure")
    if with_srt:
        if round_trip < 0.001:
            raise click.UsageError("--srt needs a --round-trip of at least 1 ms")
        srt.check_installed()
    plan = run.Plan(
        encoder=EncoderSettings(**encoding),
        b_pictures=b_pictures,
        points=points,
        seeds=range(seed, seed + runs),
        repair_trials=repair_trials,
        recovery=RecoveryPlan(
            links=[LossyLink(loss=rate, run=length, round_trip=round_trip) for rate, length in recovery],
            seconds=recovery_seconds,
            bitrate=link_bitrate,
            fec_share=fec,
            with_srt=with_srt,
        ),
    )
    sources = [_source(name, size, frames) for name in names or [SCENE]]
    paths = files.json_and_html("compare", json_path, html_path)
    with (
        files.claimed(paths[0], overwrite) as json_file,
        files.claimed(paths[1], overwrite) as html_file,
        _running() as progress,
        pool.Pool(jobs or pool.cores(), progress) as workers,
    ):
        compared = [run.compare(source, plan, workers) for source in sources]
        clips = [each.results for each in compared]
        files.write(json_file, files.as_json("compare", plan.as_results() | {"clips": clips}))
        files.write(html_file, page.render(plan, compared))
    shown = [tables.clips_table(clips), *map(tables.sweeps_table, clips)]
    shown += [table for clip in clips for table in tables.recovery_tables(clip)]
    _show([*shown, *map(tables.repairs_table, clips)], *paths)


@command.command()
@click.argument("name", metavar="[FILE]", default=SCENE)
@click.option("--only", type=click.Choice(speed_run.PARTS), multiple=True, help="Run only this part. Repeatable.")
@click.option("--seconds", type=click.IntRange(1, 120), default=20, metavar="N", help="Of video in each run.")
@click.option("--rounds", type=click.IntRange(1, 100), default=3, metavar="N", help="Times are the median of so many.")
@click.option("--streams", type=_numbers("N", 1, 64, int), default="6,12", help="How many to receive at once.")
@_seed_option
@_json_option
@_overwrite_option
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
    source = _source(name)
    with (
        files.claimed(json_path, overwrite) if json_path else contextlib.nullcontext() as json_file,
        _running() as progress,
        tempfile.TemporaryDirectory(prefix="rtpmend-bench-") as folder,
    ):
        material = Material(source, Path(folder), seconds, rounds, streams, seed)
        results, tables = speed_run.measure(material, only or speed_run.PARTS, progress)
        if json_file:
            files.write(json_file, files.as_json("speed", results))
    _show(tables, *filter(None, [json_path]))
