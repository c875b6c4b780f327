"""Sends a clip through the pipeline into outputs that copy it."""

import numpy as np

from receiver.frame import is_blank
from receiver.outputs.group import Outputs
from receiver.outputs.sink import OutputSettings
from receiver.pipeline.offline import Pipeline
from receiver.pipeline.settled import SettledStream
from receiver.pipeline.settled_run import CopyRun
from receiver.pipeline.taps import Taps
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp, video
from tests.support.frames import read_video

SIZE = (64, 48)


def clip(kind="one slice", count=4 * rtp.GOP, size=SIZE, x264=""):
    return rtp.clip(kind, count, size, x264)


def without(packets, *pictures):
    return [packet for packet in packets if packet.picture not in pictures]


class Run:
    """`shown` has the bytes of each frame, or None for one that was not decoded."""

    def __init__(self, packets, specs, *, decodes=False, frames=None, segment=0.0, **settings):
        self.stats, self.shown = Stats(), []
        settings = PipelineSettings(**settings)
        with Outputs("cam", list(map(str, specs)), OutputSettings(segment=segment), live=False) as outputs:
            self.counts = outputs.counts
            run = CopyRun(outputs=outputs, stats=self.stats, is_live=False, frame_limit=lambda: frames)
            settled = SettledStream(settings, run)
            taps = Taps(on_settled=settled.add, needs_pixels=lambda: decodes)
            try:
                with Pipeline(settings, self._add, self.stats, taps) as pipeline:
                    for datagram in rtp.datagrams(packets):
                        pipeline.push(datagram)
                    pipeline.finish()
                    self.had_shown_worker = pipeline._started is not None
                    settled.finish(pipeline.lost_at_end)
            finally:
                self.had_worker = settled._supervisor is not None
                settled.close()

    def _add(self, frame):
        self.shown.append(None if is_blank(frame) else b"".join(plane.tobytes() for plane in frame.planes))


def recorded(path):
    return [b"".join(map(rtp._visible, frame.planes, frame.format.components)) for frame in read_video(path)]


def inexact(frames, source):
    """The indexes of those that are not the sender's."""
    assert len(frames) == len(source)
    return [index for index, (one, other) in enumerate(zip(frames, source, strict=True)) if one != other]


def closeness(frames, others):
    """The PSNR of the worst pair."""
    pairs = zip(frames, others, strict=True)
    return min(video.psnr(np.frombuffer(one, np.uint8), np.frombuffer(other, np.uint8)) for one, other in pairs)
