"""File names with dates, JSON lines in segments, `--keep`, and finding a frame in the recording."""

import contextlib
import json
import os
import shutil
import time
from dataclasses import replace
from pathlib import Path

import pytest

from receiver.daemon import config, report, values
from receiver.outputs.files import recording_index, retention
from receiver.outputs.files.names import FileName
from receiver.outputs.group import Outputs
from receiver.outputs.sink import Keep
from receiver.pipeline.offline import Pipeline
from receiver.pipeline.settled import SettledStream
from receiver.pipeline.settled_run import CopyRun
from receiver.pipeline.taps import Taps
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import copies, rtp
from tests.support.frames import ENCODED, make_frame, read_video
from tests.support.waiting import wait_for
from wire.errors import InputError

pytestmark = pytest.mark.usefixtures("patient")

MORNING = 1_773_480_600  # 2026-03-14 09:30:00 UTC
CLOCKS_GO_BACK = 1_792_890_000  # 2026-10-25 01:00:00 UTC
SEGMENTED = replace(ENCODED, segment=0.1)  # three frames


@pytest.fixture(autouse=True)
def in_central_europe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def frames(count, start=MORNING, step=1 / 30):
    return [make_frame(index, 64, 48, time_of_day=start + index * step) for index in range(count)]


def record(specs, written, name="cam", live=False, **settings):
    with Outputs(name, specs, replace(SEGMENTED, **settings), live=live) as outputs:
        for frame in written:
            outputs.write(frame)
    return outputs


def files():
    return sorted(str(path) for path in Path().rglob("*") if not path.is_dir())


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def age(paths, seconds):
    for path in paths:
        status = os.lstat(path)
        os.utime(path, (status.st_atime, status.st_mtime - seconds), follow_symlinks=False)


@pytest.mark.parametrize(
    ("spec", "stream", "path"),
    [
        ("%Y/%m/%d/{stream}_%H-%M-%S.mp4", "door", "2026/03/14/door_10-30-00.mp4"),
        ("%Y%m%dT%H%M%S%z.mkv", "a", "20260314T103000+0100.mkv"),
        ("%s 100%%.mkv", "a", "1773480600 100%.mkv"),
        ("5%loss-%F.mp4", "a", "5%loss-2026-03-14.mp4"),
        ("%Y{stream}.mp4", "%d/\U0001f600", "2026%25d%2F%F0%9F%98%80.mp4"),
        ("5%drop-2%jitter.mp4", "a", "5%drop-2%jitter.mp4"),
        ("cam1%Hh%Mm.mp4", "a", "cam110h30m.mp4"),
        ("50%{stream}.mp4", "d", "50%d.mp4"),
        *((name, "a", name) for name in ("100%.mp4", "50%done.mp4", "a%%b.mp4", "%d0%b4%F0.mp4", "9%Max/a.mp4")),
    ],
)
def test_a_name_takes_the_local_time_and_the_rest_stays_text(spec, stream, path):
    name = FileName(spec, stream)
    assert name.path(MORNING) == Path(path)
    parts = name.path(MORNING, 7).relative_to(name.root).parts
    assert all(each.fullmatch(part) for each, part in zip(name.expressions(), parts, strict=True))


def test_a_folder_that_has_a_code_in_its_own_name_is_used_as_it_is():
    Path("%d").mkdir()
    record(["%d/a.yuv", "%d/%Y.y4m"], frames(4))
    assert files() == ["%d/2026.y4m", "%d/a.yuv"] and len(read_video("%d/2026.y4m")) == 4


@pytest.mark.parametrize("time_of_day", [None, -1e18, 1e18, float("nan")])
def test_a_time_that_is_missing_or_absurd_gives_the_present(time_of_day):
    before = int(time.time())
    assert before - 1 <= int(FileName("%s.mp4", "a").path(time_of_day).stem) <= time.time()


def test_nothing_is_replaced_when_the_clocks_go_back():
    for start in (CLOCKS_GO_BACK - 1800, CLOCKS_GO_BACK + 1800):
        record(["new/%F/%H%M.mkv", "new/%F/%H%M.jsonl"], frames(6, start, step=20), overwrite=True)
    stems = ["0230-00001", "0230", "0231-00001", "0231"]
    assert files() == [f"new/2026-10-25/{stem}.{kind}" for stem in stems for kind in ("jsonl", "mkv")]


def test_a_report_is_named_by_the_present(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: MORNING)
    for _ in range(2):
        with contextlib.closing(report._open("%Y/%F.html", overwrite=True)) as file:
            file.append(b"a page")
    assert files() == ["2026/2026-03-14-00001.html", "2026/2026-03-14.html"]


def test_json_lines_alone_are_split_and_go_on_after_a_restart():
    record(["a.jsonl"], frames(7))
    record(["a.jsonl"], frames(1))
    assert [[line["index"] for line in lines(path)] for path in files()] == [[0, 1, 2], [3, 4, 5], [6], [0]]


def test_json_lines_in_a_pipe_are_not_split():
    os.mkfifo("a.jsonl")
    with os.fdopen(os.open("a.jsonl", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        record(["a.jsonl"], frames(7))
        assert reader.read().count(b"\n") == 7 and files() == ["a.jsonl"]


def test_live_json_lines_match_the_recording_whatever_numbers_are_taken():
    Path("marks-00004.jsonl").write_text("mine")
    with Outputs("cam", ["marks.jsonl", "a.mp4"], SEGMENTED, live=True) as outputs:
        for frame in frames(8):
            outputs.write(frame)
        last = Path("marks-00007.jsonl")
        wait_for(lambda: last.exists() and last.read_text().count("\n") == 2)  # with no frame to prompt it
    assert [len(read_video(f"a-0000{number}.mp4")) for number in (5, 6, 7)] == [3, 3, 2]
    assert [len(lines(f"marks-0000{number}.jsonl")) for number in (5, 6, 7)] == [3, 3, 2]


def copy(packets, specs):
    stats, settings, shown = Stats(), PipelineSettings(), []
    with Outputs("cam", specs, replace(SEGMENTED, bitrate=0), live=False) as outputs:
        settled = SettledStream(
            settings, CopyRun(outputs=outputs, stats=stats, is_live=False, frame_limit=lambda: None)
        )

        def on_frame(frame):
            shown.append(frame.time)
            outputs.write(frame)

        try:
            with Pipeline(settings, on_frame, stats, Taps(on_settled=settled.add)) as pipeline:
                for datagram in rtp.datagrams(packets):
                    pipeline.push(datagram)
                pipeline.finish()
                settled.finish(pipeline.lost_at_end)
        finally:
            settled.close()
    return outputs, shown


@pytest.mark.parametrize("kind", ["one slice", "open gop"])
def test_a_copy_that_starts_late_and_has_a_loss_is_matched_frame_for_frame(kind):
    packets = copies.without(rtp.send(copies.clip(kind)), 0, 1, 2 * rtp.GOP + 3)
    outputs, shown = copy(packets, ["a.jsonl", "a.mkv"])
    recordings = [Path(path) for path in files() if path.endswith(".mkv")]
    assert len(recordings) >= 2 and len(files()) == 2 * len(recordings)
    times = []
    for path in recordings:
        offsets = [picture.time for picture in read_video(path)]
        in_file = [line["time"] for line in lines(path.with_suffix(".jsonl"))]
        times += in_file
        places = [place for place in map(outputs.locate, in_file) if place]
        assert [place.path for place in places] == [path] * len(offsets)
        assert [place.offset for place in places] == pytest.approx(offsets, abs=0.002)
        assert len(in_file) == len(offsets) or path == recordings[0]
    assert times == pytest.approx(shown, abs=1e-5)


def test_only_what_is_recorded_and_remembered_is_located(monkeypatch):
    monkeypatch.setattr(recording_index, "MAX_STRETCHES", 2)
    outputs = record(["a.mp4"], [replace(frame, rtp_timestamp=None) for frame in frames(9)])
    assert outputs.locate(4 / 30) == (Path("a-00002.mp4"), pytest.approx(1 / 30))
    assert outputs.locate(0) is None and outputs.locate(60) is None
    assert record(["a.yuv"], frames(1)).locate(0) is None


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "jsonl"])
def test_keep_deletes_an_earlier_runs_segments_and_nothing_else(suffix):
    spec = f"%Y/a.{suffix}"
    record([spec], frames(3), name="other")
    record([spec], frames(12))
    record([f"%Y/a-%H%M%S.{suffix}"], frames(3))  # its name fits the other pattern too
    first, second, third, fourth = (Path(f"2026/a-0000{number}.{suffix}") for number in (1, 2, 3, 4))
    shutil.copy2(first, f"2026/a-00000.{suffix}")
    Path(f"2026/a-00005.{suffix}").write_text("mine")
    os.mkfifo(f"2026/a-00006.{suffix}")
    third.chmod(0o444)
    fourth.rename("saved")
    fourth.symlink_to("../saved")
    record([spec], frames(3, start=0))
    Path("1970").rename("archive")
    Path("1970").symlink_to("archive")
    before = files()
    age(before, 7200)
    record([spec], frames(3, start=2e9), keep=Keep(seconds=3600))
    assert set(before) ^ set(files()) == {str(first), str(second), f"2033/a.{suffix}"}


def test_keep_by_size_takes_the_oldest_pairs_and_their_empty_folders():
    specs = ["%H/a.mkv", "%H/a.jsonl"]
    record(specs, frames(15, step=1200))
    newest_two = sum(Path(path).stat().st_size for path in files()[-4:])
    for folder in list(Path().iterdir()):
        shutil.rmtree(folder)
    Path("10").mkdir()
    Path("10/notes").touch()
    record(specs, frames(15, step=1200), keep=Keep(size=newest_two + 100))
    assert files() == ["10/notes", "13/a.jsonl", "13/a.mkv", "14/a.jsonl", "14/a.mkv"]
    assert sorted(map(str, Path().iterdir())) == ["10", "13", "14"]


def test_the_newest_segment_stays_however_small_the_limit(caplog):
    record(["a.mp4"], frames(9), keep=Keep(size=1))
    assert files() == ["a-00003.mp4"] and "shorter --segment" in caplog.text


def test_a_files_segments_age_by_the_streams_time():
    spaced = [replace(frame, time=1000.0 * frame.index) for frame in frames(6)]
    record(["a.jsonl"], spaced, keep=Keep(seconds=1500))
    assert files() == ["a-00004.jsonl", "a-00005.jsonl", "a-00006.jsonl"]


def test_numbers_go_on_even_if_every_earlier_segment_has_expired():
    record(["a.jsonl"], frames(6))
    age(files(), 7200)
    with Outputs("cam", ["a.jsonl"], replace(SEGMENTED, keep=Keep(seconds=3600)), live=True) as outputs:
        wait_for(lambda: not files())
        outputs.write(make_frame())
    assert files() == ["a-00003.jsonl"]


def test_what_another_run_is_writing_stays():
    with Outputs("cam", ["a.jsonl"], SEGMENTED, live=False) as other:
        other.write(make_frame())
        record(["a.jsonl"], frames(6), keep=Keep(size=1))
    assert files() == ["a-00001.jsonl", "a-00003.jsonl"]


def test_a_step_of_the_clock_deletes_nothing(monkeypatch):
    with Outputs("cam", ["a.jsonl"], replace(SEGMENTED, keep=Keep(seconds=3600)), live=False) as outputs:
        for frame in frames(9):
            outputs.write(frame)
            if frame.index == 4:
                monkeypatch.setattr(retention.time, "time", lambda: 4e9)
    assert len(files()) == 3


def test_live_segments_expire_while_no_video_comes_once_a_reload_asks(monkeypatch):
    monkeypatch.setattr(retention, "SWEEP_SECONDS", 0.02)
    with Outputs("cam", ["a.jsonl"], SEGMENTED, live=True) as outputs:
        for frame in frames(7):
            outputs.write(frame)
        wait_for(lambda: outputs.counts["a.jsonl"].written == 7)
        assert len(files()) == 3
        outputs.change(["a.jsonl"], replace(SEGMENTED, keep=Keep(seconds=0.2)))
        wait_for(lambda: files() == ["a-00003.jsonl"])


@pytest.mark.parametrize(
    ("text", "keep"),
    [("7d", Keep(604_800)), ("30m", Keep(1800)), ("30M", Keep(size=30_000_000)), ("1.5 GiB", Keep(size=3 << 29))],
)
def test_keep_is_an_age_or_a_size(text, keep):
    assert values.keep(text) == keep


@pytest.mark.parametrize(
    ("flags", "cause"),
    [({"keep": "7"}, "must be like"), ({"keep": "-1d"}, "must be like"), ({"keep": "7d"}, "add --segment")],
)
def test_a_keep_that_is_unclear_or_has_no_segments_is_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        config.load({"input": "udp://127.0.0.1:0", "output": ["a.mp4"], **flags}, {})


def test_segments_keep_their_ages_when_a_reload_opens_the_output_again():
    spaced = [replace(frame, time=1000.0 * frame.index) for frame in frames(5)]
    settings = replace(SEGMENTED, keep=Keep(seconds=1500))
    with Outputs("cam", ["a.jsonl"], settings, live=False) as outputs:
        for frame in spaced:
            if frame.index == 4:
                outputs.change(["a.jsonl"], replace(settings, segment=5))
            outputs.write(frame)
    assert files() == ["a-00003.jsonl", "a-00004.jsonl", "a-00005.jsonl"]


def test_lines_do_not_wait_for_a_recording_that_has_a_fault():
    Path("video").mkdir()
    with Outputs("cam", ["video/a.mkv", "a.jsonl"], replace(SEGMENTED, segment=60), live=True) as outputs:
        Path("video").rmdir()
        for frame in frames(3):
            outputs.write(frame)
        wait_for(lambda: files() and Path("a-00001.jsonl").read_text().count("\n") == 3)
