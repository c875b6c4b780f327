"""Keyframes that are decoded while they arrive."""

import asyncio
import contextlib
import math
import select
import time

import pytest

from receiver.codecs.coded import CodedPicture, CodedSlice
from receiver.pipeline.core import Core
from receiver.pipeline.live import LiveStream
from receiver.sandbox.connection import Connection
from receiver.sandbox.messages import EarlySlices
from receiver.sandbox.supervisor import Pace, Supervisor
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from receiver.worker.h264.early_keyframe import EarlyKeyframeDecoder
from receiver.worker.h264.sequence import Sequence
from tests.support import rtp
from wire.h264.parameter_sets import ParameterSets
from wire.h264.pps import edit_pps

SIZE = (352, 288)
SLICED = "qp=16:slice-max-size=1000"


def clip(kind="slices", size=SIZE):
    return rtp.clip(kind, 2 * rtp.GOP + 4, size, SLICED)


def keyframe(nals):
    sets = ParameterSets(nals)
    slices = [CodedSlice(each, sets.identify(each).first_mb) for each in nals if each[0] & 0x1F == 5]
    sequence = Sequence(sets.sps[0])
    sequence.update(sets, sets.sps[0])
    return sequence, CodedPicture(0, 0.0, slices=slices), sets.header(slices[0].data)


def finished(sequence, picture, header, early):
    early_keyframe = EarlyKeyframeDecoder(sequence)
    for each in early:
        early_keyframe.feed([each.data])
    return early_keyframe.finish(sequence, picture, header)


def visible(decoded):
    return b"".join(plane[:, : SIZE[0] >> bool(at)].tobytes() for at, plane in enumerate(decoded.planes))


@pytest.mark.parametrize("kind", ["slices", "one slice", "pyramid"])
@pytest.mark.parametrize("early", [1, -1, None], ids=["one slice", "all but one", "all"])
def test_it_gives_libavcodecs_picture(kind, early):
    sequence, picture, header = keyframe(clip(kind).pictures[0])
    assert visible(finished(sequence, picture, header, picture.slices[:early])) == clip(kind).frames[0]


@pytest.mark.parametrize("at", [0, 2, -1])
def test_a_picture_that_lacks_a_slice_is_left_to_the_streams_decoder(at):
    sequence, picture, header = keyframe(clip().pictures[0])
    del picture.slices[at]
    assert finished(sequence, picture, header, picture.slices[:4]) is None


def test_so_is_one_with_an_invalid_slice():
    sequence, picture, header = keyframe(clip().pictures[0])
    picture.slices[2] = picture.slices[2]._replace(data=picture.slices[2].data[:400])
    assert finished(sequence, picture, header, picture.slices[:4]) is None


def test_so_is_one_that_is_not_the_picture_that_was_begun():
    sequence, picture, header = keyframe(clip().pictures[0])
    assert finished(sequence, picture, header, keyframe(clip().pictures[rtp.GOP])[1].slices[:4]) is None


def play_live(packets, early=True):
    """Returns the frames, and how many slices went to the worker early."""
    stats, played, sent = Stats(), rtp.Played(), []
    core = Core(PipelineSettings(), played.add, stats, live=True)
    supervisor = Supervisor(PipelineSettings(), stats, core.tasks, Pace(window=2, patience=1e9, is_live=True))

    def send_early(message):
        return supervisor.send_early(message) and not sent.extend(message.slices)

    def finish():
        supervisor.feed(0.0)
        while supervisor.backlog:
            descriptors = [supervisor.connection.descriptor]
            select.select(descriptors, descriptors * supervisor.connection.wants_to_write, [], 60)
            supervisor.collect(0.0)

    with contextlib.closing(supervisor):
        for datagram in rtp.datagrams(packets):
            core.push_all([datagram], 0.0)
            finish()
            if early:
                core.offer_early_slices(send_early)
        core.advance(math.inf, 0.0)
        finish()
        core.flush()
    assert not any(stats.worker_restarts.values())
    return played, len(sent)


def tagged(source):
    return [packet.but(tagged=True) for packet in rtp.send(source, rtp.fitting(1100))]


@pytest.mark.parametrize("kind", ["slices", "one slice", "b", "pyramid", "mbaff", "4:4:4"])
def test_the_pictures_after_it_are_exact(kind):
    played, sent = play_live(tagged(clip(kind)))
    assert sent > 20
    played.is_exactly(clip(kind))


def test_a_keyframe_of_another_size_is_exact():
    source = clip() + clip(size=(320, 240))
    played, sent = play_live(tagged(source))
    assert sent > 20
    played.is_exactly(source)


@pytest.mark.parametrize("fate", ["lost", "damaged"])
def test_a_keyframe_that_ends_badly_is_mended_as_if_it_had_not_been_begun(fate):
    packets = tagged(clip())
    late = max(at for at, packet in enumerate(packets) if packet.picture == rtp.GOP) - 2
    packets[late : late + 1] = [] if fate == "lost" else [packets[late].but(flips=tuple(range(900, 5000, 401)))]
    played, sent = play_live(packets)
    assert sent > 20
    assert played.frames == play_live(packets, early=False)[0].frames != clip().frames


def test_without_the_tag_nothing_goes_early():
    assert play_live(rtp.send(clip(), rtp.fitting(1100)))[1] == 0


def test_a_live_stream_sends_the_slices_as_they_come(patient, monkeypatch):
    sent, played, queue = [], rtp.Played(), Connection.queue
    monkeypatch.setattr(Connection, "queue", lambda self, batch: sent.extend(batch) or queue(self, batch))

    async def play():
        stream = LiveStream(PipelineSettings(), played.add)
        await stream.start()
        for datagram in rtp.datagrams(tagged(clip())):
            stream.push(datagram._replace(arrival=time.monotonic()))
            await asyncio.sleep(0)
            await stream._until(lambda: not stream.stats.backlog)
        await stream.close()

    asyncio.run(play())
    assert sum(isinstance(each, EarlySlices) for each in sent) > 20
    played.is_exactly(clip())


def test_a_sender_that_has_used_every_pps_id_is_exact():
    source = clip()
    pps = ParameterSets(source.pictures[0]).pps[0]
    others = [edit_pps(pps, pic_parameter_set_id=each).nal for each in range(1, 256)]
    pictures = [[*source.pictures[0][:2], *others, *source.pictures[0][2:]], *source.pictures[1:]]
    played, sent = play_live(tagged(source._replace(pictures=pictures)))
    assert sent > 20
    played.is_exactly(source)
