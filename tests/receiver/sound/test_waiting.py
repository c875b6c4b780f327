"""A live recording's first pictures wait for the sound's format, but not through an outage."""

from receiver.outputs import group
from receiver.outputs.group import Outputs
from tests.support.frames import ENCODED, make_frame
from tests.support.waiting import wait_for


def test_pictures_that_wait_for_sound_are_written_once_the_video_pauses(tmp_path, monkeypatch):
    monkeypatch.setattr(group, "MAX_IDLE_SECONDS", 0.05)
    path = tmp_path / "a.mkv"
    with Outputs("cam", [str(path)], ENCODED, live=True) as outputs:
        outputs.sound.expect([])
        for index in range(3):
            outputs.write(make_frame(index))
        wait_for(lambda: path.stat().st_size)
