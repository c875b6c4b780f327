"""Whatever a camera makes of being asked for sound, its video plays."""

import logging

import pytest

from receiver.sound.described import DescribedSound
from receiver.sound.feed import SoundFeed
from tests.support.camera import Camera

SDP = (
    Camera.sdp
    + "m=audio 0 RTP/AVP 8\r\na=control:speaker\r\na=sendonly\r\nm=audio 0 RTP/AVP 0\r\na=control:microphone\r\n"
)


def watch(quirk=lambda request: None, is_wanted=True, kind=Camera, sdp=SDP):
    feed = SoundFeed()
    if is_wanted:
        feed.new_buffer()
    camera = kind(quirk, sdp=sdp, sound=DescribedSound(feed)).watch()
    assert camera.packets
    return camera, feed


def test_the_microphone_is_asked_for_and_not_the_loudspeaker(caplog):
    camera, feed = watch()
    assert camera.urls("SETUP") == ["/live/picture", "/live/microphone"]
    assert feed.format.codec == "pcm_mulaw" and "left out" not in caplog.text


def test_it_is_not_asked_for_if_no_output_carries_it(caplog):
    caplog.set_level(logging.INFO)
    camera, _ = watch(is_wanted=False)
    assert camera.urls("SETUP") == ["/live/picture"]
    assert caplog.text.count("sound is left out") == 1


@pytest.mark.parametrize("status", ["404 Not Found", "461 Unsupported Transport", "403 Forbidden", "500 Error"])
def test_a_refused_setup_leaves_the_session_to_the_video(status, caplog):
    camera, feed = watch(lambda request: "microphone" in request and status)
    assert len(camera.asked("DESCRIBE")) == 1 and feed.format is None
    assert caplog.text.count("sound is left out") == 1


class HangsUp(Camera):
    def rewrite(self, request, reply):
        if "microphone" in request:
            self.connection.close()
            return ""
        return reply


class CannotPlayBoth(Camera):
    def _usual_head(self, request):
        is_both = request.startswith("PLAY") and any("microphone" in each for each in self.requests[-5:])
        return "455 Method Not Valid" if is_both else super()._usual_head(request)


@pytest.mark.parametrize("kind", [HangsUp, CannotPlayBoth])
def test_a_camera_that_fails_over_it_is_asked_no_more(kind, caplog):
    camera, feed = watch(kind=kind)
    assert camera.urls("SETUP")[-1] == "/live/picture" and feed.format is None
    assert caplog.text.count("sound is left out") == 1


def test_another_codec_is_named(caplog):
    camera, _ = watch(sdp=Camera.sdp + "m=audio 0 RTP/AVP 98\r\na=rtpmap:98 G726-32/8000\r\na=control:b\r\n")
    assert len(camera.asked("SETUP")) == 1 and "'G726-32' is not G.711, AAC or Opus" in caplog.text


def test_a_camera_that_sends_its_video_to_the_last_port_set_up_is_played_without_sound():
    feed = SoundFeed()
    feed.new_buffer()
    camera = Camera(sdp=SDP.replace("97\r\n", "97\r\na=rtpmap:97 H264/90000\r\n"), sound=DescribedSound(feed)).watch(
        transport="udp"
    )
    assert camera.packets and camera.urls("SETUP") == ["/live/picture", "/live/microphone", "/live/picture"]
