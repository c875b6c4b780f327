"""The experiment's HTML report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from receiver.frame import MacroblockSource
from receiver.worker.conceal.sdmcb import sdmcb
from rtpmend.bench import video
from rtpmend.bench.report import charts, page
from rtpmend.bench.report.charts import Axis, Chart, Series
from rtpmend.bench.report.files import Results
from rtpmend.bench.thesis import tables
from rtpmend.bench.thesis.outcome import Outcome, score
from rtpmend.bench.thesis.summary import Detection, grouped
from rtpmend.bench.thesis.trial import SEARCH, Case, Trial

_COLOURS = {
    "slice-copy": charts.GREY,
    "keep": charts.RED,
    "sdmcb-frame": charts.PURPLE,
    "sdmcb": charts.ORANGE,
    "auto": charts.BLUE,
    SEARCH: charts.GREEN,
}
_MOST_FALSE_ALARMS = 20  # per cent, on the chart


def examples(outcomes: Sequence[Outcome]) -> list[Case]:
    """For each map, the picture with the median gain of `sdmcb` among those with much visible damage."""
    chosen = []
    for group in grouped(outcomes, lambda each: each.case.excerpt.map).values():
        showing = [each for each in group if (each.visible & ~each.syntax.rejected).mean() > 0.08] or group
        showing.sort(key=lambda each: each.psnr["sdmcb"] - each.psnr["slice-copy"])
        chosen.append(showing[len(showing) // 2].case)
    return chosen


def _scatters(groups: str, outcomes: Sequence[Outcome]) -> Iterator[str]:
    axis = Axis.over("slice copy, dB", (each.psnr[mode] for each in outcomes for mode in _COLOURS))
    for mode in ("keep", "sdmcb", "auto"):
        chart = Chart(f"{mode}, {groups}", axis, axis._replace(label=f"{mode}, dB"))
        chart.dots(_COLOURS[mode], ((each.psnr["slice-copy"], each.psnr[mode]) for each in outcomes), 3, 0.6)
        chart.line(Series("no gain", "#18212e"), ((end, end) for end in (min(axis.ticks), max(axis.ticks))), 0.8)
        yield chart.svg()


def _histograms(outcomes: Sequence[Outcome]) -> Iterator[str]:
    values = {mode: [each.psnr[mode] for each in outcomes] for mode in _COLOURS}
    across = Axis.over("PSNR, dB", (value for each in values.values() for value in each))
    edges = list(range(math.floor(min(across.ticks)), math.ceil(max(across.ticks)) + 1))
    counts = {mode: np.histogram(each, edges)[0].tolist() for mode, each in values.items()}
    up = Axis.over("pictures", [0, *map(max, counts.values())])
    for mode, colour in _COLOURS.items():
        chart = Chart(f"{mode}: median {np.median(values[mode]):.1f} dB", across, up)
        chart.bars(colour, edges, counts[mode])
        yield chart.svg()


def _maps(trial: Trial) -> str:
    psnr = score(trial).psnr
    frames = trial.frames
    images = {mode: page.image(video.i420(frame), mode, lossless=True) for mode, frame in frames.items()}
    of_e, of_c = (sdmcb(frames[mode].planes[0], trial.previous.planes[0]) for mode in ("keep", "slice-copy"))
    highest = max(of_e.max(), of_c.max(), 1)
    kept = frames["sdmcb"].macroblocks == MacroblockSource.DAMAGED
    copied = frames["sdmcb"].macroblocks == MacroblockSource.SLICE_COPY
    chosen = charts.tinted(charts.tinted(images["sdmcb"], 0.6 * kept, charts.GREEN), 0.6 * copied, charts.BLUE)
    figures = [
        page.captioned(images["keep"], "As decoded", f"{psnr['keep']:.2f} dB"),
        page.captioned(images["slice-copy"], "Slice copy", f"{psnr['slice-copy']:.2f} dB"),
        page.captioned(images["sdmcb"], "sdmcb", f"{psnr['sdmcb']:.2f} dB"),
        page.captioned(images["auto"], "auto, no repair", f"{psnr['auto']:.2f} dB"),
        page.captioned(charts.tinted(images["keep"], of_e / highest, "#f21"), "Its SDMCB", f"up to {of_e.max()}"),
        page.captioned(charts.tinted(images["slice-copy"], of_c / highest, "#f21"), "Its SDMCB", f"up to {of_c.max()}"),
        page.captioned(chosen, "Its choice", "green kept, blue copied"),
        page.captioned(page.image(trial.case.excerpt.source, "source", lossless=True), "Source"),
    ]
    return page.subheading(f"{trial.case.excerpt}, bit error rate {trial.case.ber:g}") + page.grid(4, figures)


def _detection_curves(outcomes: Sequence[Outcome]) -> str:
    detection = Detection(outcomes)
    figures = []
    colours = charts.RED, charts.BLUE, charts.ORANGE, charts.GREEN, charts.GREY, "#18212e"
    series = {
        name: Series(tables.DETECTORS[name], colour, dashed=name == "sdmcb")
        for name, colour in zip(detection.scores, colours, strict=False)
    }
    rates = [0.0, *np.geomspace(0.0005, _MOST_FALSE_ALARMS / 100, 30).tolist()]
    curves = {name: [detection.at_false_alarms(name, rate) for rate in rates] for name in series}
    across = Axis.over("false alarms, %", (0, _MOST_FALSE_ALARMS))
    up = Axis.over("detected, %", (0, 100))
    for rate, title in (("detected", "All visible damage"), ("detected_unrejected", "What syntax checks miss")):
        chart = Chart(title, across, up)
        for name, rows in curves.items():
            chart.line(series[name], ((100 * row["false_alarms"], 100 * (row[rate] or 0)) for row in rows))
        syntax = detection.syntax()
        chart.dots(charts.PURPLE, [(100 * syntax["false_alarms"], 100 * (syntax[rate] or 0))], 9)
        figures.append(chart.svg())
    return charts.legend([*series.values(), Series("syntax checks (the dot)", charts.PURPLE)]) + page.grid(2, figures)


def render(results: Results, outcomes: Sequence[Outcome], shown: Sequence[Trial]) -> str:
    maps = grouped(outcomes, lambda each: each.case.excerpt.map)
    gains = [
        (f"{psnr[mode] - psnr['slice-copy']:+.2f} dB", f"{mode} over slice copy, {groups}")
        for mode in ("sdmcb", "auto")
        for groups, psnr in results["psnr"].items()
    ]
    breakdowns = [
        page.subheading(f"By {label}, {groups}") + tables.breakdown(results, by, label, groups).html()
        for by, label in (("by_qp", "QP"), ("by_ber", "error rate"), ("by_clip", "clip"))
        for groups in maps
    ]
    sections = [
        page.headlines(gains),
        page.section(
            "Beside the published table",
            "Luma PSNR of the damaged picture against the source. The thesis had other clips and the JM decoder, which "
            "survived 20% to 70% of the damaged slices, so compare the gains in brackets. A choice is right if it has "
            "the lower error, among those that make a difference.",
            tables.main_table(results).html(),
        ),
        page.section(
            "One picture",
            "Of the pictures in which the decoder paints much garbage, the one with the median gain. The redder a "
            "macroblock, the higher its SDMCB, on one scale for both candidates; the lower of the two is chosen.",
            *map(_maps, shown),
        ),
        page.section(
            "Against slice copy",
            "A dot for each damaged picture. Above the line, the mode is better than slice copy.",
            page.grid(3, (chart for each in maps.items() for chart in _scatters(*each))),
        ),
        page.section("PSNR", "All damaged pictures, in steps of 1 dB.", page.grid(3, _histograms(outcomes))),
        page.section(
            "Finding damaged macroblocks",
            "In the picture as decoded. To be detected are the macroblocks from the first flipped bit on that are "
            "below 30 dB against the undamaged picture; a false alarm is one that the damage did not reach. The table "
            "has each measure at its Tb, and at the thresholds that give 1% and 5% of false alarms. Frame difference, "
            "Ye's detector and the support vector machine (SVM) are our reading of the thesis's descriptions. Each "
            "clip is scored by an SVM that was fitted on the others, with damage labelled by PSNR and not by viewers.",
            _detection_curves(outcomes),
            tables.detection_table(results).html(),
        ),
        page.section(
            "What moves the gain",
            "The same choice between the same two pictures, made outside the pipeline with one thing changed. The rows "
            "about failed checks stand in for a decoder that, unlike libavcodec, conceals by copying or gives up.",
            tables.variants_table(results).html(),
        ),
        page.section(
            "By QP, error rate and clip",
            "PSNR without errors and with slice copy; then gains over slice copy in dB; then the shares of right "
            "choices, of damaged slices that still give some of the picture, and of those that parse to their end.",
            *breakdowns,
        ),
    ]
    lead = (
        f"The experiment of Luc Trudeau's thesis (ÉTS, 2011), through rtpmend's pipeline: {len(outcomes)} damaged "
        f"pictures from {len(results['by_clip'])} clips, seed {results['seed']}. Each is the third of four, with "
        "flipped bits in one of its two slice groups."
    )
    return page.document("SDMCB: the published experiment", lead, sections)
