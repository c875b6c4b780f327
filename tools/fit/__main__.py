"""The command. Each network's samples depend on the other's answers, so fit `onset`, then `fusion`."""

from __future__ import annotations

import json
from pathlib import Path

import click
import numpy as np

from receiver.worker.conceal import network, onset, scene
from receiver.worker.conceal.lanes import LANES
from tools.fit import corpus, learning
from tools.fit.samples import Lesson, Samples

NETWORKS = {  # widths, loss, epochs
    "onset": ((onset.FEATURES, 48, 32, LANES), learning.onset_batches, 12),
    "fusion": ((scene.FEATURES, 64, 32, LANES), learning.fusion_batches, 24),
}
CLIP = click.Path(exists=True, dir_okay=False, path_type=Path)


def collect(paths: tuple[Path, ...], excerpts: int) -> Samples:
    clips, samples = [corpus.read_clip(path) for path in paths], Samples()
    lesson = Lesson(samples, seed=0)
    for seed in range(excerpts):
        for stream in corpus.streams(clips, seed):
            lesson.give(stream)
    return samples


@click.command()
@click.argument("name", type=click.Choice(list(NETWORKS)))
@click.argument("clips", nargs=-1, required=True, type=CLIP)
@click.option("--check", multiple=True, required=True, type=CLIP, help="A clip that is only scored, never learnt from.")
@click.option("--excerpts", default=750, show_default=True)
def main(name: str, clips: tuple[Path, ...], check: tuple[Path, ...], excerpts: int) -> None:
    """Fit a network on CLIPS, and write its weights into receiver/worker/conceal."""
    widths, batches_of, epochs = NETWORKS[name]
    batches, held_out = batches_of(collect(clips, excerpts)), batches_of(collect(check, excerpts // 8))
    layers = learning.fit(widths, batches, epochs)
    click.echo(f"loss {learning.mean_loss(layers, batches):.4f}, held out {learning.mean_loss(layers, held_out):.4f}")
    rounded = [np.round(layer.astype(float), 4).tolist() for layer in layers]
    network.weights_path(name).write_text(json.dumps({"layers": rounded}, separators=(",", ":")) + "\n")


main()
