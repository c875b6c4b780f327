import os
import resource
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from receiver.frame import FrameState
from receiver.outputs import queued
from receiver.outputs.freezes import FreezeMeter
from receiver.outputs.group import Outputs
from receiver.outputs.recording import recorder
from receiver.outputs.sink import OutputSettings
from tests.support.frames import ENCODED, make_frame, read_video
from tests.support.peers import ROOT
from tests.support.waiting import wait_for
from wire.errors import InputError
from wire.urls import redact

pytestmark = pytest.mark.usefixtures("patient")


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["a.y4m", "a.yuv", "a.jsonl", "a.mp4", "a.mkv"])
def test_an_existing_file_goes_only_when_asked_and_when_there_is_a_frame(tmp_path, name):
    old = b"precious" * 100_000
    (tmp_path / name).write_bytes(old)
    with pytest.raises(InputError, match=r"exists.*--overwrite"):
        Outputs("cam", [name], live=False)
    with Outputs("cam", [name], replace(ENCODED, overwrite=True), live=False) as outputs:
        assert (tmp_path / name).read_bytes() == old
        outputs.write(make_frame())
    assert b"precious" not in (tmp_path / name).read_bytes()


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("a.avi", "unknown output"),
        ("srt://user:secret@127.0.0.1:9", "unknown output"),
        ("missing/a.y4m", "No such file"),
        ("missing/a.mp4", "No such file"),
        ("./first.y4m", "twice"),
        ("rtp://127.0.0.1", "rtp://HOST:PORT"),
        ("rtp://127.0.0.1:9?spd=a.sdp", "spd"),
        ("rtp://127.0.0.1:9?ttl=300", "ttl"),
        ("rtsp://user:secret@127.0.0.1:99999/a", "not of the form"),
    ],
)
def test_a_bad_output_is_refused_and_leaves_nothing_behind(tmp_path, spec, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Outputs("cam", ["first.y4m", spec], live=False)
    assert "sec" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_redaction_covers_logins_and_queries():
    assert redact("rtsp://me:p@ss@host:8554/live?token=secret") == "rtsp://host:8554/live"
    assert redact("rtsp://host/live?password=se@cret") == "rtsp://host/live"
    assert redact("what?@home.y4m") == "what?@home.y4m"


@pytest.mark.parametrize(("name", "file"), [("../up", "%2E.%2Fup.yuv"), ("a b", "a%20b.yuv"), ("door", "door.yuv")])
def test_a_streams_name_stays_one_part_of_a_path(tmp_path, name, file):
    with Outputs(name, ["{stream}.yuv"], live=False) as outputs:
        outputs.write(make_frame())
    assert [path.name for path in tmp_path.iterdir()] == [file]


def test_a_stuck_output_stalls_neither_the_stream_nor_the_others(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(queued, "STALL_SECONDS", 0.2)
    os.mkfifo("stuck.y4m")
    with os.fdopen(os.open("stuck.y4m", os.O_RDONLY | os.O_NONBLOCK), "rb"):  # a reader that never reads
        with Outputs("cam", ["stuck.y4m", "good.y4m"], live=True) as outputs:
            counts = outputs.counts
            for index in range(150):
                outputs.write(make_frame(index))
                if index % 30 == 29:
                    wait_for(lambda index=index: counts["good.y4m"].written > index)
            assert counts["stuck.y4m"].overflowed >= 150 - queued.MAX_QUEUED_FRAMES - 3
        assert "cannot keep up" in caplog.text and "is stuck" in caplog.text
    assert len(read_video(tmp_path / "good.y4m")) == 150


def test_each_reader_of_a_named_pipe_gets_a_header(tmp_path):
    os.mkfifo("pipe.y4m")
    with Outputs("cam", ["pipe.y4m"], live=True) as outputs:
        for readers in (1, 2):
            outputs.write(make_frame())
            with (tmp_path / "pipe.y4m").open("rb") as reader:
                assert reader.readline().startswith(b"YUV4MPEG2 W176")
                assert len(reader.read(6 + 38016)) == 6 + 38016
            outputs.write(make_frame())
            wait_for(lambda readers=readers: outputs.counts["pipe.y4m"].failed == readers)


def test_live_frames_are_copied_before_the_pipeline_reuses_them(tmp_path):
    frame = make_frame().detached()
    with Outputs("cam", ["a.yuv"], live=True) as outputs:
        for value in range(20):
            frame.planes[0][:] = value
            outputs.write(frame)
    assert list((tmp_path / "a.yuv").read_bytes()[::38016]) == list(range(20))


def test_a_full_disk_ends_a_file_run_but_not_a_live_one(tmp_path, caplog):
    (tmp_path / "full.y4m").symlink_to("/dev/full")
    with pytest.raises(InputError, match=r"full\.y4m: No space"), Outputs("cam", ["full.y4m"], live=False) as outputs:
        outputs.write(make_frame())
    with Outputs("cam", ["full.y4m", "good.y4m"], live=True) as outputs:
        counts = outputs.counts
        for index in range(5):
            outputs.write(make_frame(index))
    assert (counts["full.y4m"].failed, counts["full.y4m"].up, counts["good.y4m"].written) == (5, False, 5)
    assert caplog.text.count("No space left on device") == 1


def test_when_there_is_room_again_files_go_on_and_hold_only_whole_frames(tmp_path):
    script = f"""
import resource
from receiver.outputs.recording import recorder
from receiver.outputs.group import Outputs
from tests.support.frames import ENCODED, make_frame
from tests.support.waiting import wait_for
from tests.support.patient import WRITING, lift
lift(WRITING)
recorder.RETRY_SECONDS = 0
with Outputs("cam", [r"{tmp_path}/a.y4m", r"{tmp_path}/a.mkv"], ENCODED, live=True) as outputs:
    y4m, mkv = outputs.counts.values()
    def write(index):
        outputs.write(make_frame(index))
        wait_for(lambda: min(y4m.written + y4m.failed, mkv.written + mkv.failed) > index)
    resource.setrlimit({resource.RLIMIT_FSIZE}, (100_000, -1))
    index = 0
    while not mkv.errors:
        write(index)
        index += 1
    resource.setrlimit({resource.RLIMIT_FSIZE}, (-1, -1))
    for index in range(index, index + 10):
        write(index)
"""
    subprocess.run([sys.executable, "-B", "-c", script], cwd=ROOT, check=True, capture_output=True, timeout=120)
    assert len(read_video(tmp_path / "a.y4m")) == 2 + 10
    assert len(read_video(tmp_path / "a.mkv")) >= 15
    assert len(read_video(tmp_path / "a-00001.mkv")) == 10


@pytest.mark.parametrize("name", ["a.y4m", "a.mp4", "a.mkv"])
def test_a_removed_folder_is_reported_and_written_again_once_it_is_back(tmp_path, monkeypatch, caplog, name):
    monkeypatch.setattr(recorder, "RETRY_SECONDS", 0)
    path = tmp_path / "folder" / name
    path.parent.mkdir()
    with Outputs("cam", [str(path)], ENCODED, live=True) as outputs:
        counts = outputs.counts[str(path)]

        def write(indexes):
            for index in indexes:
                outputs.write(make_frame(index, 64, 48))
            wait_for(lambda: counts.written + counts.failed == indexes.stop)

        write(range(5))
        shutil.rmtree(path.parent)
        write(range(5, 30))
        assert not counts.up and "the file was removed" in caplog.text
        path.parent.mkdir()
        write(range(30, 40))
        assert counts.up
    assert len(read_video(path)) == 10


def test_a_change_leaves_running_outputs_alone_and_is_all_or_nothing(tmp_path):
    settings = replace(ENCODED, overwrite=True)
    with Outputs("cam", ["kept.mkv", "gone.y4m"], settings, live=True) as outputs:
        outputs.write(make_frame(0))
        with pytest.raises(InputError):
            outputs.change(["never.y4m", "missing/a.y4m"], settings)
        outputs.write(make_frame(1))
        outputs.change(["./kept.mkv", "new.y4m"], OutputSettings(overwrite=True, bitrate=100_000))
        outputs.write(make_frame(2))
    lengths = {path.name: len(read_video(path)) for path in tmp_path.iterdir()}
    assert lengths == {"kept.mkv": 3, "gone.y4m": 2, "new.y4m": 1}


@pytest.mark.parametrize(
    ("interval", "wait", "freezes"), [(0.04, 0.18, 0), (0.04, 0.2, 1), (0.2, 0.59, 0), (0.2, 0.61, 1)]
)
def test_a_freeze_is_three_intervals_and_at_least_150_ms_more_than_one(interval, wait, freezes):
    meter = FreezeMeter()
    for index in range(41):
        meter.picture(index * interval)
    meter.picture(40 * interval + wait)
    assert (meter.freezes, meter.frozen_seconds) == (freezes, pytest.approx(freezes * wait))


def test_frozen_frames_are_not_new_pictures(monkeypatch):
    outputs = Outputs("cam", [], live=True)
    outputs.watcher = lambda frame: None
    for index in range(40):
        monkeypatch.setattr("receiver.outputs.group.time.monotonic", lambda index=index: index / 30)
        outputs.write(make_frame(index, state=FrameState.FROZEN if 20 <= index < 29 else FrameState.CONCEALED))
    assert (outputs.freeze_meter.freezes, outputs.freeze_meter.frozen_seconds) == (1, pytest.approx(10 / 30))


def test_a_stream_name_cannot_steer_the_sdp_file(tmp_path):
    Outputs("a/../b c", ["rtp://127.0.0.1:9?sdp={stream}.sdp"], live=False).close()
    assert [path.name for path in tmp_path.iterdir()] == ["a%2F..%2Fb%20c.sdp"]


@pytest.mark.parametrize("name", ["a.y4m", "a.mkv"])
@pytest.mark.parametrize("gets_a_frame", [False, True])
def test_what_another_run_has_recorded_meanwhile_is_kept(tmp_path, name, gets_a_frame):
    with Outputs("cam", [name], ENCODED, live=False) as waiting:
        (tmp_path / name).write_bytes(b"precious")
        if gets_a_frame:
            with pytest.raises(InputError, match="meanwhile"):
                waiting.write(make_frame())
    assert (tmp_path / name).read_bytes() == b"precious"
