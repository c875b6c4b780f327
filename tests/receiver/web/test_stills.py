import io
import re
import time
from dataclasses import replace
from email.utils import parsedate_to_datetime
from urllib.parse import quote

import av
import numpy as np
import pytest

from receiver.frame import FrameState
from receiver.web import thumbnails
from tests.support.frames import make_frame
from tests.support.waiting import wait_for
from tests.support.web import serving


@pytest.fixture
def served():
    with serving() as served:
        yield served


def flat(index, level, width=176, height=144):
    planes = (np.full((height, width), level, np.uint8), *np.full((2, height // 2, width // 2), 128, np.uint8))
    return make_frame(index, planes=planes, full_range=True)


def luma(response):
    with av.open(io.BytesIO(response.body)) as container:
        return next(container.decode(video=0)).to_ndarray(format="gray")


@pytest.mark.parametrize("route", ["/snapshot.jpg", "/thumbnail.jpg"])
def test_a_still_tells_the_age_of_its_picture_even_if_that_was_repeated_since(served, route):
    _, outputs = served.add()
    assert served.get(route).status == 503
    began = time.monotonic()
    outputs.write(make_frame(0))
    outputs.freeze_meter.picture(began - 100)
    outputs.write(make_frame(1, state=FrameState.FROZEN))
    response = served.get(route)
    assert 100 <= float(response.headers["Picture-Age"]) <= 100.001 + time.monotonic() - began
    assert parsedate_to_datetime(response.headers["Last-Modified"]).timestamp() <= time.time() - 99


@pytest.mark.parametrize(
    "name, plain, full",
    [("gate", "gate", "gate"), ('../tür "1"\r\nX: y', "t_r_1_X_y", "t%C3%BCr_1_X_y"), ("<>", "stream", "stream")],
)
def test_a_snapshot_is_named_after_its_stream_and_time(served, name, plain, full):
    served.add(name)[1].write(make_frame(time_of_day=86400.5))
    disposition = served.get(f"/streams/{quote(name, safe='')}/snapshot.jpg").headers["Content-Disposition"]
    end = "-19700102T000000Z.jpg"
    assert re.findall(r'filename="(.*)"; filename\*=UTF-8\'\'(.*)', disposition) == [(plain + end, full + end)]


def test_a_thumbnail_is_small_and_follows_the_stream(served):
    _, outputs = served.add()
    outputs.write(flat(0, 60, 1280, 720))
    picture = luma(served.get("/thumbnail.jpg"))
    assert picture.shape == (270, 480) and abs(picture.mean() - 60) < 2
    outputs.write(flat(1, 200))
    wait_for(lambda: luma(served.get("/thumbnail.jpg")).mean() > 198)


def test_a_stream_that_only_records_is_woken_once_then_after_keyframes_and_when_it_dies(served, tmp_path, monkeypatch):
    monkeypatch.setattr(thumbnails, "RENEW_SECONDS", 0)
    monkeypatch.setattr(thumbnails, "KEYFRAME_RENEW_SECONDS", 0)
    monkeypatch.setattr(thumbnails, "MAX_AGE_SECONDS", 600)
    monkeypatch.setattr("receiver.web.health.STALL_SECONDS", 600)
    _, outputs = served.add(specs=[str(tmp_path / "a.mp4")])
    undecoded, woken = [], []

    def write(index, keyframe=False):
        undecoded[:] = [frame := replace(flat(index, 10 * index), keyframe=keyframe)]
        blank = tuple(np.broadcast_to(np.uint8(0), plane.shape) for plane in frame.planes)
        outputs.write(replace(frame, planes=blank))

    def wake():
        woken.append(undecoded[0].index)
        outputs.show_still(undecoded[0])

    def shown():
        return round(luma(served.get("/thumbnail.jpg")).mean() / 10)

    outputs.on_viewer = wake
    with outputs:
        for index in range(3, 9):
            write(index)
            assert shown() == 3
        write(9, keyframe=True)
        write(11)
        wait_for(lambda: woken == [3, 11])
        wait_for(lambda: shown() == 11)
        assert set(woken) == {3, 11}
        write(20)
        assert shown() == 11
        monkeypatch.setattr("receiver.web.health.STALL_SECONDS", 0)
        wait_for(lambda: shown() == 20)
