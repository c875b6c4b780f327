"""The comparison's HTML report."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from statistics import fmean

from rtpmend.bench.compare import repairs, tables
from rtpmend.bench.compare.run import Compared, Plan
from rtpmend.bench.compare.sweeps import BASELINES, OURS, Point, Stills
from rtpmend.bench.report import charts, page
from rtpmend.bench.report.charts import Axis, Chart, Series
from rtpmend.bench.report.files import Results
from wire.codecs import H264

_SERIES = {
    "libavcodec-drop": Series("libavcodec, dropping", charts.RED, dashed=True),
    "libavcodec-keep": Series("libavcodec, keeping", charts.ORANGE, dashed=True),
    "untagged-off": Series("rtpmend, untagged, repair off", charts.BLUE),
    "untagged-search": Series("rtpmend, untagged, repair search", charts.PURPLE),
    "tagged-crc": Series("rtpmend, tagged, repair crc", charts.GREEN),
}
_UNDAMAGED = Series("undamaged", charts.GREY)
_METHOD_COLOURS = charts.BLUE, charts.GREEN, charts.PURPLE, "#18212e", "#d4479b", "#14a8b8", "#8a5a2b", "#9aad12"


def _across(sweep: str, points: Sequence[Results]) -> tuple[str, Axis]:
    if sweep == "ber":
        return "Flipped bits", Axis.of_names("bit error rate", [tables.rate(each["ber"]) for each in points])
    if sweep == "loss":
        return "Lost packets", Axis.of_names("packet loss", [f"{100 * each['loss']:g}%" for each in points])
    title = f"Bursts, at BER {tables.rate(points[0]['ber'])}"
    return title, Axis.of_names("burstiness", [f"{each['burstiness']:g}" for each in points])


def _curves(clip: Results, shown: dict[str, Series]) -> Iterator[str]:
    for measure, label in (("psnr", "PSNR, dB"), ("ssim", "SSIM")):
        best = clip["undamaged"][measure]
        values = [each[measure][name] for points in clip["sweeps"].values() for each in points for name in shown]
        for sweep, points in clip["sweeps"].items():
            chart = Chart(*_across(sweep, points), Axis.over(label, [best, *values]))
            chart.line(_UNDAMAGED, ((at, best) for at in range(len(points))), 1)
            for name, series in shown.items():
                curve = [(at, each[measure][name]) for at, each in enumerate(points)]
                chart.line(series, curve)
                chart.dots(series.colour, curve, 6)
            yield chart.svg()


def _stills(point: Point, stills: Stills, shown: dict[str, Series]) -> str:
    link = tables.link_name(point.sweep, point.link.ber, point.link.burstiness, point.link.loss)
    figures = [page.captioned(page.image(stills.pictures["source"], "source"), "Source")]
    for name, series in shown.items():
        caption = series.name
        figures.append(
            page.captioned(page.image(stills.pictures[name], caption), caption, f"{stills.psnr[name]:.1f} dB")
        )
    return page.subheading(f"Frame {stills.frame}, with {link}") + page.grid(3, figures)


def _method_series(methods: Sequence[str]) -> dict[str, Series]:
    return {name: Series(name, colour) for name, colour in zip(methods, itertools.cycle(_METHOD_COLOURS))}


def _methods(compared: Compared, methods: Sequence[str]) -> list[str]:
    clip = compared.results
    shown = {name: _SERIES[name] for name in BASELINES} | _method_series(methods)
    return [
        page.subheading("Concealment methods"),
        page.paragraph("Each has the untagged sender's packets, with the same damage, and repairs none."),
        charts.legend([*shown.values(), _UNDAMAGED]),
        page.grid(max(len(clip["sweeps"]), 2), _curves(clip, shown)),
        *(_stills(point, stills, shown) for point, stills in compared.stills.items()),
        *(tables.methods_table(clip, methods, measure).html() for measure in ("psnr", "ssim")),
    ]


def _clip(compared: Compared, methods: Sequence[str]) -> str:
    clip = compared.results
    parts = []
    if clip["sweeps"]:
        parts += [
            charts.legend([*_SERIES.values(), _UNDAMAGED]),
            page.grid(max(len(clip["sweeps"]), 2), _curves(clip, _SERIES)),
        ]
        if "loss" in clip["sweeps"]:
            parts.append(page.paragraph("Lost packets leave nothing to keep or repair, so those curves lie together."))
        parts += [
            *(_stills(point, stills, _SERIES) for point, stills in compared.stills.items()),
            page.paragraph("Each still is a typical one: of the frames that libavcodec gets wrong, its median."),
            page.subheading("The figures"),
            page.paragraph("In brackets is the gain over the better of libavcodec's two ways."),
            *(tables.sweeps_table(clip, measure).html() for measure in ("psnr", "ssim")),
        ]
    if methods:
        parts += _methods(compared, methods)
    if clip["recovery"]:
        method = (
            "One slice a picture, and a keyframe every three seconds at most. Each row's video is encoded so that it "
            "and its overhead fill the same bitrate. All but SRT show a picture one frame interval after its packets "
            "are due. A frame is exact if it equals the sender's own, and frozen if it repeats the one before."
        )
        parts += [page.subheading("Getting over loss"), page.paragraph(method)]
        parts += [table.html() for table in tables.recovery_tables(clip)]
    if clip["repairs"]:
        method = (
            f"{clip['repairs'][0]['trials']} trials a row, each with one damaged packet in a group of {repairs.GROUP} "
            "pictures. A picture that the receiver calls right is exact if it equals the undamaged one, and wrong if "
            "not. The last column is its PSNR against that picture."
        )
        parts += [page.subheading("Repairs"), page.paragraph(method), tables.repairs_table(clip).html()]
    return page.section(clip["name"], "Mean luma PSNR and SSIM against the source, over every frame.", *parts)


def render(plan: Plan, clips: Sequence[Compared]) -> str:
    results = [each.results for each in clips]
    points = [point for clip in results for points in clip["sweeps"].values() for point in points]
    methods = [method.name for method in plan.methods]
    ours = {name: _SERIES[name] for name in OURS} | _method_series(methods)
    tiles = [
        (f"{fmean(tables.gain(point, name) for point in points):+.1f} dB", f"{ours[name].name}: mean gain")
        for name in (ours if points else ())
    ]
    tiles.append((f"{fmean(clip['tag_bytes'] / clip['bytes'] for clip in results):.1%}", "more bytes for the tag"))
    size = plan.encoder.slice_size
    slices = "a slice a packet" if size is None else f"slices of up to {size} bytes" if size else "a slice a picture"
    encoder = f"x264, {plan.encoder.profile} profile, {slices}" if plan.encoder.codec == H264 else "x265, one slice"
    method = (
        f"{encoder}, QP {plan.encoder.qp}, {plan.b_pictures or 'no'} B pictures; "
        f"{len(plan.seeds)} {'runs' if len(plan.seeds) > 1 else 'run'} a point. "
        "libavcodec drops damaged packets, as behind a UDP socket, or keeps them, "
        "with their headers restored for free; it has the better of two concealment settings at each point. The "
        "untagged sender's packets meet the same damage for all four receivers. The tagged sender has the same "
        "video and link, but longer packets, and so other errors."
    )
    sections = [page.headlines(tiles), page.section("Clips", method, tables.clips_table(results).html())]
    lead = "The same video over the same bad links. Gains are over the better of libavcodec's two ways."
    return page.document("rtpmend against libavcodec", lead, [*sections, *(_clip(clip, methods) for clip in clips)])
