"""Sound that is slow to come does not keep a recording's pictures from the disk."""

import pytest

from receiver.outputs import group
from receiver.outputs.group import Outputs
from tests.support.frames import ENCODED, make_frame, read_video
from tests.support.waiting import wait_for
from wire.sound import g711
from wire.sound.format import MU_LAW


def test_pictures_that_wait_for_sound_are_written_once_the_video_pauses(tmp_path, monkeypatch):
    monkeypatch.setattr(group, "MAX_IDLE_SECONDS", 0.05)
    path = tmp_path / "a.mkv"
    with Outputs("cam", [str(path)], ENCODED, live=True) as outputs:
        outputs.sound.expect([])
        for index in range(3):
            outputs.write(make_frame(index))
        wait_for(lambda: path.stat().st_size)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_file_can_be_played_before_it_is_closed_though_its_sound_never_comes(tmp_path, name):
    with Outputs("cam", [str(tmp_path / name)], ENCODED, live=False) as outputs:
        outputs.sound.expect([g711.sound_format(MU_LAW)])
        for index in range(45):
            outputs.write(make_frame(index))
        assert len(read_video(tmp_path / name)) >= 25
