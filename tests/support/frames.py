"""Frames as the pipeline yields them, for testing what comes after it."""

import contextlib
import functools
import itertools
import threading
import time
from fractions import Fraction

import av
import numpy as np

from receiver.frame import Frame, FrameState
from receiver.outputs.network.senders import EncodingSender
from receiver.outputs.sink import OutputSettings
from tests.support.video import luma, moving_clip, psnr

CLIP_FRAMES = 30
ENCODED = OutputSettings(bitrate=500_000)  # so that recordings take frames, and not the sender's pictures


@functools.cache
def clip(width=176, height=144):
    return moving_clip(CLIP_FRAMES, width, height)


def make_frame(index=0, width=176, height=144, **changes):
    image = clip(width, height)[index % CLIP_FRAMES]
    fields = {
        "index": index,
        "planes": (image[:height], *image[height:].reshape(2, height // 2, width // 2)),
        "pixel_format": "yuv420p",
        "full_range": False,
        "rate": Fraction(30),
        "time": index / 30,
        "rtp_timestamp": 3000 * index,
        "keyframe": index == 0,
        "state": FrameState.INTACT,
        "inherits_damage": False,
        "macroblocks": np.zeros((-(-height // 16), -(-width // 16)), np.uint8),
    }
    return Frame(**{**fields, **changes})


def read_video(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


def best_match(picture):
    """The index of the clip's frame that a decoded picture is most like, and its luma PSNR against that."""
    plane = luma(picture.to_ndarray(format="yuv420p"))
    scores = [psnr(plane, luma(image)) for image in clip(picture.width, picture.height)]
    return int(np.argmax(scores)), max(scores)


@contextlib.contextmanager
def playing(write, make=make_frame):
    """Calls `write` with up to 30 frames a second, from another thread. A stall is not followed by a burst."""
    stop = threading.Event()

    def run():
        due = time.monotonic()
        for index in itertools.count():
            if stop.wait(max(0, due - time.monotonic())):
                return
            due = max(due + 1 / 30, time.monotonic())
            write(make(index))

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Collected:
    """A network destination that keeps what it is sent."""

    def __init__(self):
        self.bitstreams = []

    def connect(self):
        return False

    def send(self, bitstream, seconds, clock):
        self.bitstreams.append(bitstream)


def as_sent_on_the_network(frame):
    destination = Collected()
    EncodingSender(destination, bitrate=0).write(frame)
    return destination.bitstreams[0]
