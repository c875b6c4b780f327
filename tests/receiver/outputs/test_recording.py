import errno
import signal
import subprocess
import sys
from dataclasses import replace

import av
import pytest

from receiver.outputs.files.output_file import OutputFile
from receiver.outputs.group import Outputs
from tests.support.frames import ENCODED, best_match, make_frame, read_video
from tests.support.peers import ROOT, program
from wire.errors import InputError

each_format = pytest.mark.parametrize("suffix", [".mp4", ".mkv"])


def record(path, frames, **settings):
    with Outputs("cam", [str(path)], replace(ENCODED, **settings), live=False) as outputs:
        for frame in frames:
            outputs.write(frame)


@each_format
def test_a_recording_has_every_frame_at_its_time(tmp_path, suffix):
    indexes = [*range(20), *range(50, 60)]  # with an outage
    path = tmp_path / f"a{suffix}"
    record(path, map(make_frame, indexes))
    pictures = read_video(path)
    assert [round(30 * picture.time) for picture in pictures] == indexes
    matches = [best_match(picture) for picture in pictures[::7]]
    assert [index for index, _ in matches] == [index % 30 for index in indexes[::7]]
    assert min(score for _, score in matches) > 33
    with av.open(str(path)) as container:
        assert container.duration / av.time_base == pytest.approx(2, abs=0.01)


@each_format
def test_segments_split_by_time_and_size_and_never_reuse_a_number(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    record(path, [*map(make_frame, range(35)), make_frame(35, 64, 48)], segment=0.5)
    (tmp_path / f"a-00001{suffix}").unlink()
    record(path, map(make_frame, range(3)), segment=0.5)
    lengths = {segment.stem: len(read_video(segment)) for segment in tmp_path.iterdir()}
    assert lengths == {"a-00002": 15, "a-00003": 5, "a-00004": 1, "a-00005": 3}


def test_a_single_file_scales_a_new_size_and_takes_frames_that_share_a_time(tmp_path):
    record(tmp_path / "a.mkv", [make_frame(0), make_frame(1, 64, 48, time=0), make_frame(2, time=0)])
    assert [picture.width for picture in read_video(tmp_path / "a.mkv")] == [176] * 3


def test_the_bitrate_is_kept(tmp_path):
    record(tmp_path / "a.mp4", map(make_frame, range(120)), bitrate=100_000)
    assert 70_000 < (tmp_path / "a.mp4").stat().st_size * 8 / 4 < 130_000


def test_recordings_play_after_kill_9_with_at_most_half_a_second_lost(tmp_path):
    script = f"""
import os
from receiver.outputs.files.output_file import OutputFile
from receiver.outputs.group import Outputs
from tests.support.frames import ENCODED, make_frame
outputs = Outputs("cam", [r"{tmp_path}/a.mp4", r"{tmp_path}/a.mkv"], ENCODED, live=False)
for index in range(100):
    outputs.write(make_frame(index))
os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == -signal.SIGKILL
    for name in ("a.mp4", "a.mkv"):
        command = [program("ffmpeg"), "-v", "error", "-i", tmp_path / name, "-f", "framecrc", "-"]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
        assert sum(not line.startswith("#") for line in lines) >= 100 - 17, name


@each_format
def test_a_disk_that_fills_while_the_file_is_closed_leaves_it_playable(tmp_path, monkeypatch, suffix):
    path, append = tmp_path / f"a{suffix}", OutputFile.append
    record(tmp_path / f"whole{suffix}", map(make_frame, range(50)))
    room = (tmp_path / f"whole{suffix}").stat().st_size - 10

    def append_to_a_small_disk(file, data):
        if file.size + len(data) > room:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(file, data)

    monkeypatch.setattr(OutputFile, "append", append_to_a_small_disk)
    with pytest.raises(InputError, match="No space"):
        record(path, map(make_frame, range(50)))
    assert len(read_video(path)) >= 50 - 17
