"""The frames that stand in for an outage cost one copy of the picture, however many they are."""

import numpy as np

import rtpmend
from receiver.pipeline.offline import Pipeline
from receiver.settings import PipelineSettings
from tests.support import captures, rtp


def with_an_outage():
    packets = rtp.send(rtp.clip("one slice", 10 * rtp.GOP, (64, 48)))
    return rtp.datagrams([packet for packet in packets if not rtp.GOP + 3 <= packet.picture < 9 * rtp.GOP])


def test_frozen_frames_share_their_arrays_when_kept():
    kept = []
    with Pipeline(PipelineSettings(), lambda frame: kept.append(frame.detached())) as pipeline:
        for datagram in with_an_outage():
            pipeline.push(datagram)
        pipeline.finish()
    frozen = [frame for frame in kept if frame.state == "frozen"]
    assert len(frozen) > 60
    assert len({id(array) for frame in frozen for array in (*frame.planes, frame.macroblocks)}) == 4
    assert np.array_equal(frozen[0].planes[0], kept[frozen[0].index - 1].planes[0])


def test_a_program_may_still_draw_on_each_frozen_frame(tmp_path):
    capture = captures.write(tmp_path / "c", [(datagram, captures.TARGET) for datagram in with_an_outage()])
    first, second, *_ = (frame for frame in rtpmend.frames(capture) if frame.state == "frozen")
    first.planes[0][:] = 0
    assert second.planes[0].any()
