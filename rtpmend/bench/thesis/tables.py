"""The experiment's results as tables."""

from __future__ import annotations

from receiver.worker.conceal.sdmcb import SEARCH_RANGE, THRESHOLD
from rtpmend.bench.report.files import Results
from rtpmend.bench.report.table import Table, figure
from rtpmend.bench.thesis.fitted import SVM, YE
from rtpmend.bench.thesis.outcome import OTHER_RANGES, WORKED_THRESHOLD
from rtpmend.bench.thesis.trial import SEARCH

ROWS = {
    "no-errors": "no errors",
    "ceiling": "per macroblock, chosen with the source (ceiling)",
    "ceiling-frame": "per frame, chosen with the source (ceiling)",
    "sdmcb": "per macroblock, SDMCB (`sdmcb`)",
    "sdmcb-frame": "per frame, SDMCB (`sdmcb-frame`)",
    "slice-copy": "slice copy (`slice-copy`)",
    "keep": "damaged picture as decoded (`keep`)",
    "motion-copy": "`motion-copy`",
    "auto": "`auto`, no repair",
    SEARCH: "`auto` with `--repair search`",
}
_CHOICES = {
    "sdmcb": "right choice, per macroblock",
    "sdmcb-all-macroblocks": "the same, ties and intact macroblocks counted as right",
    "sdmcb-frame": "right choice, per frame",
}
_SLICES = {
    "give_a_picture": "damaged slices that still give some of the picture",
    "parse_to_the_end": "damaged slices that parse to their end",
    "pass_the_checksum": "damaged slices that the UDP checksum misses",
}
DETECTORS = {
    "syntax": "syntax checks",
    "frame-difference": "frame difference",
    "smcb": "SMCB",
    "sdmcb": f"SDMCB, Tb = {THRESHOLD}",
    f"sdmcb-{WORKED_THRESHOLD}": f"SDMCB, Tb = {WORKED_THRESHOLD}",
    YE: "Ye's borders (our reading)",
    SVM: "Farrugia and Debono's SVM (our reading)",
}
_VARIANTS = {
    "same": f"nothing (search range {SEARCH_RANGE}, Tb = {THRESHOLD})",
    **{f"range {reach}": f"search range {reach}" for reach in OTHER_RANGES},
    f"Tb {WORKED_THRESHOLD}": f"Tb = {WORKED_THRESHOLD}",
    "no Tb": "no sharing of borders (SMCB)",
    "copy after failure": "slice copy from the first failed check on",
    "give up on failure": "slice copy of the whole slice if a check fails",
    "survivors": "only the slices that parse to their end",
    "calm clips": "only the half of the clips that slice copy harms least",
}


def main_table(results: Results) -> Table:
    def cells(source: Results, groups: str, row: str) -> str:
        psnr = source["psnr"][groups]
        gain = f" ({psnr[row] - psnr['slice-copy']:+.2f})" if row in psnr and row != "slice-copy" else ""
        return figure(psnr.get(row)) + gain

    columns = [(source, groups) for groups in results["psnr"] for source in (results, results["published"])]
    rows = [[label, *(cells(*column, row) for column in columns)] for row, label in ROWS.items()]
    for part, labels in (("right_choices", _CHOICES), ("slices", _SLICES)):
        for row, label in labels.items():
            shares = (source.get(part, {}).get(groups, {}).get(row) for source, groups in columns)
            rows.append([label, *(figure(each, ".0%") for each in shares)])
    if wrong := [stream.rpartition(".")[2] for stream, _ in results["miscounted"]]:
        counts = (figure(wrong.count(groups) if source is results else None, "d") for source, groups in columns)
        rows.append(["cases with a frame too many or too few", *counts])
    head = [groups if source is results else "published" for source, groups in columns]
    return Table(["mean PSNR, dB (gain over slice copy)", *head], rows)


def breakdown(results: Results, by: str, label: str, groups: str) -> Table:
    """The first two columns of figures are in dB, and the next are gains over slice copy."""
    gains = [row for row in ROWS if row not in ("no-errors", "slice-copy")]
    rows = []
    for value, figures in results[by].items():
        if psnr := figures["psnr"].get(groups):
            right = figures["right_choices"][groups]
            slices = figures["slices"][groups]
            shares = right["sdmcb"], right["sdmcb-frame"], slices["give_a_picture"], slices["parse_to_the_end"]
            rows.append(
                [
                    value,
                    *(figure(psnr[row]) for row in ("no-errors", "slice-copy")),
                    *(figure(psnr[row] - psnr["slice-copy"], "+.2f") for row in gains),
                    *(figure(each, ".0%") for each in shares),
                ]
            )
    names = [row.replace("-frame", ", frame").replace("-", " ").replace("+", " + ") for row in gains]
    head = [label, "no errors", "slice copy", *names, "right", "right, frame", "give a picture", "parse"]
    return Table(head, rows)


def variants_table(results: Results) -> Table:
    columns = [(groups, mode) for groups in results["variants"] for mode in ("sdmcb", "sdmcb-frame", "keep")]
    rows = [
        [label, *(figure(results["variants"][groups].get(name, {}).get(mode), "+.2f") for groups, mode in columns)]
        for name, label in _VARIANTS.items()
    ]
    head = [f"{groups}: `{mode}`" if mode == "sdmcb" else f"`{mode}`" for groups, mode in columns]
    return Table(["gain over slice copy, dB, if this changes", *head], rows)


def detection_table(results: Results) -> Table:
    rates = ("detected", "detected_unrejected", "false_alarms")
    rows = [
        [DETECTORS[row["detector"]], figure(row["threshold"], ".4g"), *(figure(row[rate], ".1%") for rate in rates)]
        for row in results["detection"]
    ]
    return Table(
        ["detector; damage is labelled by PSNR", "threshold", "detected", "of what syntax checks miss", "false alarms"],
        rows,
    )
