"""What each part of `--conceal auto` contributes: `python -m tools.fit.ablation CLIP...` leaves out one at a time."""

from __future__ import annotations

from pathlib import Path

import click
import numpy as np

from receiver.codecs.h264.formats import layout_of
from receiver.sandbox.memory import FrameMemory
from receiver.settings import Conceal
from receiver.worker.conceal import network
from receiver.worker.conceal.arrays import Floats
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.fusion import fuse
from receiver.worker.conceal.scene import Scene, work_space
from receiver.worker.conceal.stretch import Stretch
from receiver.worker.h264.stream_decoder import StreamDecoder
from tools.fit import corpus
from tools.fit.samples import jobs
from wire.h264.parameter_sets import ParameterSets

SEVERITY = 0.3  # about one picture in four is hit


class TrustsAllThatParses(Auto):
    def trust(self, scene: Scene, stretch: Stretch) -> Floats:
        return np.ones((len(stretch.addresses), 2), np.float32)


class TrustsNothingDamaged(Auto):
    def trust(self, scene: Scene, stretch: Stretch) -> Floats:
        return np.tile(np.array([0, 1], np.float32), (len(stretch.addresses), 1))


class WithoutNextPicture(Auto):
    def conceal(self, flawed: ConcealmentInput) -> None:
        super().conceal(flawed._replace(following=None))


class WithoutDecoderGuess(Auto):
    def conceal(self, flawed: ConcealmentInput) -> None:
        super().conceal(flawed._replace(is_guessed=False))


class OtherFusion(Auto):
    weights, seam = network.read("fusion"), 1.0

    def fill(self, scene: Scene) -> Floats:
        work, canvas = work_space(scene.picture.height, scene.picture.width)
        fuse(scene, work._replace(seam=work.seam * np.float32(self.seam)), canvas, self.weights)
        return work.shares


class WithoutSeams(OtherFusion):
    seam = 0.0


class BestCandidateAlone(OtherFusion):
    weights = OtherFusion.weights._replace(last=OtherFusion.weights.last * 1000)


class EqualWeights(OtherFusion):
    weights = OtherFusion.weights._replace(last=OtherFusion.weights.last * 0)


VARIANTS = {
    "`auto`": (Conceal.AUTO, Auto),
    "keeping all that parses, in place of finding the onset": (Conceal.AUTO, TrustsAllThatParses),
    "trusting nothing in a damaged packet": (Conceal.AUTO, TrustsNothingDamaged),
    "equal weights for all candidates": (Conceal.AUTO, EqualWeights),
    "the best candidate alone, in place of a mean": (Conceal.AUTO, BestCandidateAlone),
    "without mending the seams": (Conceal.AUTO, WithoutSeams),
    "without the next picture's motion": (Conceal.AUTO, WithoutNextPicture),
    "without libavcodec's guess": (Conceal.AUTO, WithoutDecoderGuess),
    **{f"`{mode}`": (mode, Auto) for mode in (Conceal.MOTION_COPY, Conceal.SDMCB, Conceal.KEEP, Conceal.DROP)},
}


def mean_psnr(streams: list[corpus.Stream], mode: Conceal, auto: type[Auto]) -> float:
    """Of luma against the source, drift included. A wholly lost picture is scored as the frame before it."""
    memory, random, scores = FrameMemory.create(1 << 20), np.random.default_rng(0), []
    for stream in streams:
        decoder, frames = StreamDecoder(memory, auto), {-1: np.full_like(stream.source[0], 128)}
        for job in jobs(stream, mode, random):
            decoder.run(job)
            layout = layout_of(ParameterSets(job.picture.parameter_sets).sps[job.sps_id])
            frames[job.picture.timestamp // corpus.TICKS] = memory.slot(0, layout).planes[0].copy()
        for index, source in enumerate(stream.source):
            frame = frames.setdefault(index, frames[index - 1])
            scores.append(10 * np.log10(255**2 / max(np.mean(np.square(frame - source.astype(np.float32))), 0.01)))
    memory.close()
    return float(np.mean(scores))


@click.command()
@click.argument("clips", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--excerpts", default=120, show_default=True)
def main(clips: tuple[Path, ...], excerpts: int) -> None:
    frames = [corpus.read_clip(path) for path in clips]
    streams = [corpus.streams(frames, seed, 1, SEVERITY)[0] for seed in range(excerpts)]
    whole = mean_psnr(streams, Conceal.AUTO, Auto)
    for name, variant in VARIANTS.items():
        psnr = mean_psnr(streams, *variant)
        click.echo(f"| {name} | {psnr:.2f} | {psnr - whole:+.2f} |")


if __name__ == "__main__":
    main()
