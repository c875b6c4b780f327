import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rtpmend
from receiver.daemon import pull
from tests.support import captures
from tests.support.captures import clip, flow
from tests.support.ports import free_port, is_bound
from tests.support.receiving import send
from tests.support.video import luma
from tests.support.waiting import PATIENCE, wait_for


@pytest.fixture
def decoded(monkeypatch):
    """The index of each frame, once it is there for the caller to take."""
    indexes = []
    receiver = pull.LiveReceiver

    def watched(config, on_frame, *arguments, **keywords):
        return receiver(config, lambda frame: (on_frame(frame), indexes.append(frame.index)), *arguments, **keywords)

    monkeypatch.setattr(pull, "LiveReceiver", watched)
    return indexes


@pytest.mark.parametrize("newest", [False, True])
def test_a_slow_caller_gets_the_next_frame_or_the_newest(newest, patient, decoded):
    port = free_port()
    pictures, originals = clip()
    packets = flow(pictures[:20])
    start = len(flow(pictures[:5]))
    frames = rtpmend.frames(f"udp://127.0.0.1:{port}", timeout=PATIENCE, newest=newest)
    with ThreadPoolExecutor() as threads, contextlib.closing(frames):
        threads.submit(lambda: wait_for(lambda: is_bound(port)) and send(packets[:start], port))
        first = next(frames)
        wait_for(lambda: 4 in decoded)
        send(packets[start:], port)
        wait_for(lambda: 19 in decoded)
        second = next(frames)
    assert second.index == (19 if newest else first.index + 1)
    assert np.array_equal(second.planes[0], luma(originals[second.index]))


def test_a_file_gives_every_frame_all_the_same(tmp_path):
    path = captures.write(tmp_path / "c", flow(clip()[0][:10]))
    assert [frame.index for frame in rtpmend.frames(path, newest=True)] == list(range(10))
    with pytest.raises(rtpmend.InputError, match="newest must be True or False, not 'no'"):
        rtpmend.frames(path, newest="no")
