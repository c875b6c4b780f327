"""The comparison's results as tables."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import fmean

from rtpmend.bench.compare.repairs import BURST_BITS
from rtpmend.bench.compare.sweeps import BASELINES, OURS
from rtpmend.bench.report.files import Results
from rtpmend.bench.report.table import Table, figure

NAMES = {
    "libavcodec-drop": "libavcodec, dropping",
    "libavcodec-keep": "libavcodec, keeping",
    "untagged-off": "untagged, `off`",
    "untagged-search": "untagged, `search`",
    "tagged-crc": "tagged, `crc`",
}
WAYS = {
    "libavcodec": "libavcodec",
    "freeze-nack": "freezing until the resend",
    "conceal": "rtpmend, concealing only",
    "heal-nack": "rtpmend, healing with NACK",
    "heal-fec": "rtpmend, healing with `--fec {fec:g}%`",
    "srt-default": "SRT at 120 ms",
    "srt-advised": "SRT at four round trips",
}


def rate(value: float) -> str:
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}" if value else "0"


def link_name(sweep: str, ber: float, burstiness: float, loss: float) -> str:
    if sweep == "loss":
        return f"{100 * loss:g}% loss"
    if sweep == "burstiness":
        return f"BER {rate(ber)}, burstiness {burstiness:g}"
    return f"BER {rate(ber)}"


def gain(point: Results, receiver: str, measure: str = "psnr") -> float:
    return float(point[measure][receiver] - max(point[measure][each] for each in BASELINES))


def clips_table(clips: Sequence[Results]) -> Table:
    rows = [
        [
            clip["name"],
            f"{clip['width']}x{clip['height']}",
            str(clip["frames"]),
            f"{clip['bitrate'] / 1000:.0f}",
            figure(clip["undamaged"]["psnr"]),
            figure(clip["undamaged"]["ssim"], ".4f"),
            f"{clip['tag_bytes']} ({clip['tag_bytes'] / clip['bytes']:.1%})",
        ]
        for clip in clips
    ]
    return Table(["clip", "size", "frames", "kbit/s", "undamaged PSNR", "SSIM", "bytes for the tag"], rows)


def sweeps_table(clip: Results, measure: str = "psnr") -> Table:
    return _gains_table(clip, measure, {name: NAMES[name] for name in OURS})


def methods_table(clip: Results, methods: Sequence[str], measure: str = "psnr") -> Table:
    """It has no rows if no method was asked for."""
    return _gains_table(clip, measure, {name: f"`{name}`" for name in methods})


def _gains_table(clip: Results, measure: str, columns: dict[str, str]) -> Table:
    """In brackets is the gain over the better of libavcodec's two ways."""
    form = ".2f" if measure == "psnr" else ".4f"
    rows = [
        [
            link_name(sweep, point["ber"], point["burstiness"], point["loss"]),
            *(figure(point[measure][name], form) for name in BASELINES),
            *(
                f"{point[measure][name]:{form}} ({gain(point, name, measure):+{form}})"
                + (" miscounted" if point["miscounted_runs"][name] else "")
                for name in columns
            ),
        ]
        for sweep, points in clip["sweeps"].items()
        for point in points
    ]
    title = f"{clip['name']}: {'PSNR, dB' if measure == 'psnr' else 'SSIM'}"
    return Table([title, *(NAMES[name] for name in BASELINES), *columns.values()], rows if columns else [])


def repairs_table(clip: Results) -> Table:
    rows = [
        [
            f"`{row['repair']}`",
            row["entropy_coding"],
            f"burst of {BURST_BITS} bits" if row["damage"] == "burst" else row["damage"],
            *(figure(row[outcome] / row["trials"], ".1%") for outcome in ("exact", "wrong", "concealed")),
            figure(row["median_psnr_when_wrong"], ".1f"),
        ]
        for row in clip["repairs"]
    ]
    head = [f"{clip['name']}: repair", "coding", "damage", "exact", "wrong", "concealed", "median dB if wrong"]
    return Table(head, rows, labels=3)


def recovery_tables(clip: Results) -> list[Table]:
    """One for each link."""
    return [_recovery_table(clip["name"], link) for link in clip["recovery"]]


def mean_recovery_tables(clips: Sequence[Results]) -> list[Table]:
    """One for each link, if there are several clips."""
    if len(clips) < 2:
        return []
    tables = []
    for links in zip(*(clip["recovery"] for clip in clips), strict=True):
        ways = {
            way: {measure: fmean(link["ways"][way][measure] for link in links) for measure in figures}
            for way, figures in links[0]["ways"].items()
        }
        tables.append(_recovery_table(f"mean of {len(clips)} clips", links[0] | {"ways": ways}))
    return tables


def _recovery_table(name: str, link: Results) -> Table:
    rows = [
        [
            WAYS[way].format(fec=100 * link["fec_share"]),
            f"{1000 * figures['delay']:.0f}",
            f"{figures['bitrate'] / 1000:.0f}",
            figure(figures["overhead"], ".1%"),
            figure(figures["psnr"]),
            figure(figures["exact"], ".0%"),
            figure(figures["frozen"], ".1%"),
        ]
        for way, figures in link["ways"].items()
    ]
    runs = f" in runs of {link['run']:g}" if link["run"] > 1 else ""
    title = f"{name}: {100 * link['loss']:g}% loss{runs}, {1000 * link['round_trip']:g} ms round trip"
    return Table([title, "delay, ms", "kbit/s", "overhead", "PSNR, dB", "exact frames", "time frozen"], rows)
