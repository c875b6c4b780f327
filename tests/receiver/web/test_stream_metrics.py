import re
import subprocess
import time

import pytest

from receiver.frame import FrameState, MacroblockSource
from receiver.stats import PACKET_STATES
from tests.support.frames import make_frame
from tests.support.peers import ROOT, program
from tests.support.waiting import wait_for
from tests.support.web import serving

NAME = 'a "b"\\\nc'


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with serving() as served:
        served.add("idle")
        stats, outputs = served.add(NAME, [str(tmp_path_factory.mktemp("out") / "a.yuv")])
        stats.packets.update(zip(PACKET_STATES, range(1, 8), strict=True))
        stats.frames[FrameState.CONCEALED], stats.macroblocks[MacroblockSource.SLICE_COPY] = 8, 9
        stats.protections = ("seccomp",)
        for seconds in (0.001, 0.004, 3.0):
            stats.stages["decode"].observe(seconds)
        with outputs:
            outputs.write(make_frame())
            yield served


def test_counts_come_out_under_their_labels(served):
    def metric(name, **labels):
        return served.metric(f"rtpmend_{name}", stream=NAME, **labels)

    assert [metric("packets_total", state=state) for state in PACKET_STATES] == list(range(1, 8))
    assert (metric("frames_total", state="concealed"), metric("macroblocks_total", source="slice_copy")) == (8, 9)
    buckets = [metric("stage_duration_seconds_bucket", stage="decode", le=le) for le in ("0.001", "1.0", "+Inf")]
    assert buckets == [1, 2, 3] and metric("stage_duration_seconds_sum", stage="decode") == pytest.approx(3.005)
    assert metric("last_frame_timestamp_seconds") == pytest.approx(time.time(), abs=120)
    assert (metric("frame_width_pixels"), metric("worker_protection", protection="seccomp")) == (176, 1)
    wait_for(lambda: metric("output_frames_total", state="written") == 1)
    assert served.metric("rtpmend_packets_total", stream="idle", state="lost") == 0
    assert served.metric("rtpmend_picture_age_seconds", stream="idle") is None
    assert served.metric("process_resident_memory_bytes") > 0


def test_promtool_finds_nothing(served):
    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=served.get("/metrics").body, capture_output=True
    )
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")


def test_every_metric_is_in_the_manual(served):
    names = set(re.findall(r"^# TYPE (rtpmend_\w+)", served.get("/metrics").body.decode(), re.MULTILINE))
    assert len(names) > 20
    assert names <= set(re.findall(r"rtpmend_\w+", (ROOT / "docs" / "metrics.md").read_text()))
