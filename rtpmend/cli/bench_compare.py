"""`rtpmend bench compare`."""

from __future__ import annotations

import itertools
import re
from pathlib import Path
from typing import Any

import click

from receiver.daemon import plugins, values
from receiver.settings import Conceal
from rtpmend.bench import pool
from rtpmend.bench.report import files
from rtpmend.cli.bench_common import (
    checked_source,
    numbers,
    report_options,
    show_tables,
    showing_progress,
)
from rtpmend.cli.parameters import BITRATE, SHARE, SIZE, Parsed, codec_option
from sender.encoder import PROFILES, EncoderSettings
from sender.source import SCENE
from wire.codecs import H264


def _losses(text: str) -> list[tuple[float, float]]:
    """Each rate, and the mean length of its runs."""
    losses = []
    for word in filter(None, map(str.strip, text.split(","))):
        match = re.fullmatch(r"([0-9]{1,2}(?:\.[0-9]{1,6})?)%(?:x([1-9][0-9]{0,2}))?", word)
        if not match or float(match[1]) > 50:
            raise ValueError(f"must be like 1%,3%x3 (3% in runs of 3), up to 50%, not {word!r}")
        losses.append((float(match[1]) / 100, float(match[2] or 1)))
    return losses


def _methods(text: str) -> list[plugins.Choice]:
    return [plugins.conceal(word) for word in text.split(",") if word.strip()]


@click.command()
@click.argument("names", metavar="[FILE]...", nargs=-1)
@click.option("--frames", type=click.IntRange(3, 1800), default=90, metavar="N", help="Of each clip, at most.")
@click.option("--size", type=SIZE, help="Scale to this size.")
@codec_option
@click.option("--profile", type=click.Choice(PROFILES), default="high", help="baseline is CAVLC, the others CABAC.")
@click.option("--qp", default=26, help="Constant quantizer, 1 to 51.")
@click.option("--slice-size", type=int, metavar="BYTES", help="0 is one slice a picture.  [default: one packet]")
@click.option("--keyint", default=30, metavar="FRAMES", help="Keyframe interval.")
@click.option("--b-pictures", type=click.IntRange(0, 16), default=0, metavar="N", help="In a row.")
@click.option("--ber", type=numbers("RATE", 0, 0.5), default="3e-6,1e-5,3e-5,1e-4", help="'' skips a sweep.")
@click.option(
    "--burstiness", type=numbers("G", 0, 0.999), default="0.5,0.9,0.97", help="A burst lasts 1 / (1 - G) bits."
)
@click.option("--burst-ber", type=click.FloatRange(0, 0.5), default=1e-4, metavar="RATE", help="For that sweep.")
@click.option("--loss", type=numbers("RATE", 0, 1), default="1%,3%,5%,10%", help="Independent packet loss.")
@click.option(
    "--methods",
    "method_lists",
    type=Parsed("METHOD,...", _methods),
    multiple=True,
    help=f"Also sweep these: modes of `receive --conceal`, such as sdmcb, or your own {plugins.FORM}.",
)
@click.option("--no-sandbox", is_flag=True, help="Run your own among them outside the sandbox.")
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
@report_options
def compare(
    names: tuple[str, ...],
    frames: int,
    size: tuple[int, int] | None,
    b_pictures: int,
    ber: list[float],
    burstiness: list[float],
    burst_ber: float,
    loss: list[float],
    method_lists: tuple[list[plugins.Choice], ...],
    no_sandbox: bool,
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
      rtpmend bench compare clip.mp4 --methods auto,sdmcb,mine:conceal
    """
    from rtpmend.bench.compare import page, run, srt, sweeps, tables
    from rtpmend.bench.compare.recovery import RecoveryPlan
    from rtpmend.bench.compare.transport import LossyLink

    if b_pictures and encoding["profile"] == "baseline":
        raise click.UsageError("the baseline profile has no B pictures")
    encoding["codec"] = encoding["codec"] or H264
    if encoding["codec"] != H264:
        if b_pictures:
            raise click.UsageError("--b-pictures is only for H.264")
        repair_trials = 0  # that table compares H.264's two entropy codings
    points = sweeps.points(ber, burstiness, burst_ber, loss)
    if not points and not repair_trials and not recovery:
        raise click.UsageError("nothing is left to measure")
    choices = dict.fromkeys(itertools.chain.from_iterable(method_lists))
    if choices and not points:
        raise click.UsageError("--methods are compared on the sweeps, and all of those are skipped")
    if no_sandbox and not any(map(plugins.is_plugin, choices)):
        raise click.UsageError("--no-sandbox is only for a function of your own among the --methods")
    methods = [
        sweeps.Method(plugin=plugins.plugin(each, is_live=False, is_sandboxed=not no_sandbox))
        if plugins.is_plugin(each)
        else sweeps.Method(conceal=Conceal(str(each)))
        for each in choices
    ]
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
        methods=methods,
        recovery=RecoveryPlan(
            links=[LossyLink(loss=rate, run=length, round_trip=round_trip) for rate, length in recovery],
            seconds=recovery_seconds,
            bitrate=link_bitrate,
            fec_share=fec,
            with_srt=with_srt,
        ),
    )
    sources = [checked_source(name, size, frames) for name in names or [SCENE]]
    paths = files.json_and_html("compare", json_path, html_path)
    with (
        files.claimed(paths[0], overwrite) as json_file,
        files.claimed(paths[1], overwrite) as html_file,
        showing_progress() as progress,
        pool.Pool(jobs or pool.cores(), progress) as workers,
    ):
        compared = [run.compare(source, plan, workers) for source in sources]
        clips = [each.results for each in compared]
        files.write(json_file, files.as_json("compare", plan.as_results() | {"clips": clips}))
        files.write(html_file, page.render(plan, compared))
    shown = [tables.clips_table(clips), *map(tables.sweeps_table, clips)]
    shown += [tables.methods_table(clip, [each.name for each in methods]) for clip in clips]
    shown += [table for clip in clips for table in tables.recovery_tables(clip)]
    shown += tables.mean_recovery_tables(clips)
    show_tables([*shown, *map(tables.repairs_table, clips)], *paths)
