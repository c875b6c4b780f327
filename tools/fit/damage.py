"""Fits the damage estimate, or checks it on other clips."""

from __future__ import annotations

import itertools
import json
import math
from collections import defaultdict
from pathlib import Path

import click
import numpy as np

from receiver.timing.damage_model import WEIGHTS
from tools.fit import damage_corpus, damage_learning, damage_samples, learning
from tools.fit.damage_samples import Scored

HIDDEN = (32, 16)
EPOCHS = 50
MIN_FRAMES = 10  # of a run whose own correlation is taken
_BANDS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.6, 1.0)

_clips = click.argument("clips", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
_cache = click.option("--cache", required=True, type=click.Path(path_type=Path), help="A folder for encoded excerpts.")


def _ranks(values: list[float]) -> np.ndarray:
    """Equal values share the mean of their ranks."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[places])


def correlation(frames: list[Scored]) -> float:
    """Spearman's. An estimate that does not vary scores 0."""
    estimated, true = _ranks([each.damage for each in frames]), _ranks([each.error for each in frames])
    return float(np.corrcoef(estimated, true)[0, 1]) if estimated.std() and true.std() else 0.0


def _psnr(error: float) -> float:
    return 10 * math.log10(255**2 / error)


def tell(groups: dict[str, list[list[Scored]]]) -> None:
    """Each group is a list of runs."""
    click.echo("| frames of | runs | frames | pooled | within a run: quartiles |\n|---|---|---|---|---|")
    for name, runs in groups.items():
        frames = [frame for run in runs for frame in run]
        within = [correlation(run) for run in runs if len(run) >= MIN_FRAMES] or [math.nan]
        quartiles = ", ".join(f"{each:.2f}" for each in np.percentile(within, (25, 50, 75)))
        click.echo(f"| {name} | {len(runs)} | {len(frames)} | {correlation(frames):.2f} | {quartiles} |")
    click.echo("\n| damage | frames | PSNR: 10th, 50th and 90th percentile |\n|---|---|---|")
    for low, high in itertools.pairwise(_BANDS):
        if psnrs := [_psnr(each.error) for run in groups["all"] for each in run if low < each.damage <= high]:
            spread = ", ".join(f"{each:.0f}" for each in np.percentile(psnrs, (10, 50, 90)))
            click.echo(f"| {low:g} to {high:g} | {len(psnrs)} | {spread} |")


@click.group()
def main() -> None:
    """The estimate behind Frame.damage."""


@main.command()
@_clips
@_cache
@click.option("--excerpts", default=28, show_default=True, help="Of each clip.")
def fit(clips: tuple[Path, ...], cache: Path, excerpts: int) -> None:
    """Fit the network on CLIPS, and write its weights into receiver/timing."""
    cache.mkdir(parents=True, exist_ok=True)
    write_weights([graph for clip in clips for graph in damage_samples.graphs(clip, excerpts, 5, cache)])


def write_weights(graphs: list[damage_samples.Graph]) -> None:
    batches = damage_learning.batches_of(graphs)
    layers = learning.fit((graphs[0].inputs.shape[1], *HIDDEN, 3), batches, EPOCHS)
    click.echo(f"loss {learning.mean_loss(layers, batches):.4f} on {len(graphs)} runs")
    rounded = [np.round(layer.astype(float), 4).tolist() for layer in layers]
    WEIGHTS.write_text(json.dumps({"layers": rounded}, separators=(",", ":")) + "\n")


@main.command()
@_clips
@_cache
@click.option("--excerpts", default=16, show_default=True, help="Of each clip.")
@click.option("--as-coded", is_flag=True, help="CLIPS are Annex B streams, to be damaged whole, as they were coded.")
def check(clips: tuple[Path, ...], cache: Path, excerpts: int, as_coded: bool) -> None:
    """Compare the estimate with the true error, among the frames of CLIPS that differ from the undamaged decode."""
    cache.mkdir(parents=True, exist_ok=True)
    groups: dict[str, list[list[Scored]]] = defaultdict(list)
    for clip in clips:
        coded = [damage_corpus.as_coded(clip)] if as_coded else damage_corpus.excerpts(clip, excerpts, cache)
        for each, run, truth in damage_samples.runs(coded, 8 if as_coded else 4):
            if frames := [frame for frame in damage_samples.score(run.datagrams, run.conceal, truth) if frame.error]:
                for name in ("all", each.codec, each.slicing, each.structure, run.fault, each.clip):
                    groups[name].append(frames)
    tell(dict(sorted(groups.items(), key=lambda item: item[0] != "all")))


if __name__ == "__main__":
    main()
