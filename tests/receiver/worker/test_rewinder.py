"""Going back, in this process, against libavcodec going straight through."""

import math
from types import SimpleNamespace

import pytest

from receiver.pipeline.intake import Intake
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import Job, Status, Trait
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.stats import Stats
from receiver.worker import rewinder
from receiver.worker.h264.stream_decoder import StreamDecoder
from tests.support import h264, rtp

AHEAD = 3  # pictures decoded past a checkpoint before going back to it
KINDS = {
    "one reference": ("one slice", "ref=1"),
    "several references": ("slices", "ref=5:weightp=2"),
    "B, temporal direct": ("b", "direct=temporal:weightb=1:ref=2"),
    "pyramid, spatial direct": ("pyramid", "direct=spatial"),
    "pyramid, temporal direct": ("pyramid", "direct=temporal:bframes=5:ref=4"),
    "strict pyramid": ("pyramid", "b-pyramid=strict:direct=temporal"),
    "open groups": ("open gop", "keyint=10:ref=3"),
    "intra refresh": ("refresh", "keyint=10"),
    "interlaced": ("mbaff", "bframes=2:b-adapt=0"),
    "10-bit": ("10-bit", "ref=2"),
}


class Worker:
    def __init__(self, nals, count=None):
        intake = Intake(PipelineSettings(), Stats(), live=False)
        pictures = [picture for nal in nals for picture in intake.push_nal(nal)] + intake.advance(math.inf)
        self.pictures, self.memory = pictures[:count], FrameMemory.create(1 << 20)
        self.decoded = 0
        self.restart()

    def restart(self):
        decoder = StreamDecoder(self.memory)
        self.rewinder, run = rewinder.Rewinder(decoder), decoder.run

        def counted(job):
            self.decoded += 1
            return run(job)

        decoder.run = counted

    def run(self, at, **more):
        picture = self.pictures[at]
        work = {"conceal": Conceal.AUTO, "repair": Repair.OFF, "picture_number": at}
        reply = self.rewinder.run(Job(0, picture.coded, "h264", picture.format.sps_id, (0,), **work, **more))
        assert reply.status == Status.DECODED
        pixels = b"".join(plane.tobytes() for plane in self.memory.slot(0, picture.format.layout).planes)
        return pixels, reply.order, bool(reply.traits & Trait.MADE_UP_REFERENCES)

    def goes_back_exactly(self, every=1):
        """Returns how many pictures it decoded beyond those that it was given."""
        straight = [self.run(at) for at in range(len(self.pictures))]
        self.restart()
        self.decoded = given = 0
        for at in range(len(self.pictures)):
            if at % every == 0:
                for ahead in range(at, min(at + AHEAD, len(self.pictures))):
                    self.run(ahead, checkpoints=(at,))
                    given += 1
            assert self.run(at, rewinds=at % every == 0) == straight[at], at
            given += 1
        self.memory.close()
        return self.decoded - given


def worker(kind, count=40):
    name, options = KINDS[kind]
    return Worker(h264.joined(rtp.clip(name, count, (96, 64), f"keyint=35:{options}").pictures))


@pytest.mark.parametrize("every", [1, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_it_goes_back_exactly_without_a_keyframe(kind, every):
    assert worker(kind).goes_back_exactly(every) == 0


@pytest.mark.parametrize("name", h264.stream_names("streams/conformance"))
def test_conformance_streams_go_back_exactly(name):
    """They have long-term references, every marking operation, every kind of order count, and fields."""
    Worker(h264.read_stream(name), 24).goes_back_exactly(every=3)


def test_a_decoder_with_no_checkpoint_starts_from_the_keyframe(monkeypatch):
    at_the_start = StreamDecoder.checkpoint
    monkeypatch.setattr(StreamDecoder, "checkpoint", lambda self: None if self._sequence else at_the_start(self))
    assert worker("pyramid, temporal direct", 20).goes_back_exactly(every=7) == 7 + 14


def test_with_no_way_back_the_references_are_called_made_up(monkeypatch):
    monkeypatch.setattr(StreamDecoder, "checkpoint", lambda self: None)
    monkeypatch.setattr(rewinder, "MAX_PICTURES", 4)
    going = worker("one reference")
    for at in range(9):
        going.run(at, checkpoints=(6,))
    assert going.run(6, rewinds=True)[2]


def test_the_time_to_go_back_is_reported(monkeypatch):
    going = worker("one reference")
    for at in range(4):
        going.run(at, checkpoints=(2,))
    monkeypatch.setattr(rewinder, "time", SimpleNamespace(perf_counter=iter((0.0, 1000.0)).__next__))
    picture = going.pictures[2]
    job = Job(0, picture.coded, "h264", 0, (0,), Conceal.AUTO, Repair.OFF, picture_number=2, rewinds=True)
    assert going.rewinder.run(job).decode_seconds > 1000
