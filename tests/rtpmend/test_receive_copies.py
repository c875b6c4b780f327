"""The command, with outputs that copy."""

import json
import signal
import subprocess
import urllib.request

import av
import numpy as np

from tests.support import captures, players, video
from tests.support.captures import flow
from tests.support.copies import closeness, inexact, recorded
from tests.support.peers import RTPMEND
from tests.support.receiving import Receiver, send
from tests.support.rtp import GOP, clip
from tests.support.waiting import PATIENCE, wait_for

LIVE = "--input", "udp://127.0.0.1:0", "--http", "127.0.0.1:0"


def at_once(packets):
    return [(datagram._replace(arrival=0), target) for datagram, target in packets]


def packets_of(source, pictures):
    return [each for each in flow(source.pictures) if round(30 * each[0].arrival) in pictures]


def seen(receiver, route, source):
    """Which of the source's frames the first JPEG at this route shows."""
    url = receiver.expect(r"metrics at (http://\S+)/")[1] + route
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=PATIENCE) as response:
        data = b""
        while b"\xff\xd9" not in data:
            data += response.read1()
    (picture,) = av.CodecContext.create("mjpeg", "r").decode(av.Packet(data[data.index(b"\xff\xd8") :]))
    luma = 16 + picture.to_ndarray(format="gray").ravel() * (219 / 255)
    return np.argmax([video.psnr(luma, np.frombuffer(frame, np.uint8)[: luma.size]) for frame in source.frames])


def test_live_nothing_is_decoded_until_a_viewer_or_damage_calls_for_it(tmp_path):
    source = clip("one slice", 4 * GOP, (64, 48))
    with Receiver(*LIVE, "--output", tmp_path / "a.mp4") as receiver:
        send(packets_of(source, range(18)), receiver.port())
        wait_for(lambda: receiver.metric("output_frames_total", state="written") == 18)
        assert receiver.metric("frames_total", state="intact") == 18
        assert receiver.metric("frame_width_pixels") == 64 and receiver.metric("last_frame_timestamp_seconds")
        assert receiver.metric("stage_duration_seconds_count", stage="decode") == 0

        assert seen(receiver, "/snapshot.jpg", source) == 17

        send(packets_of(source, set(range(18, 4 * GOP)) - {30}), receiver.port())
        wait_for(lambda: receiver.metric("settled_frames_total") == 4 * GOP)
        assert receiver.metric("settled_frames_total", source="encoded") == 6
        assert seen(receiver, "/video.mjpeg", source) == 4 * GOP - 1
        assert "48 frames (47 intact, 1 lost)" in receiver.finish(signal.SIGTERM)
    assert inexact(recorded(tmp_path / "a.mp4"), source.frames) == list(range(30, 36))
    assert closeness(recorded(tmp_path / "a.mp4"), source.frames) > 25


def test_a_reload_adds_a_copy_at_the_next_keyframe_and_both_survive_kill_9(tmp_path):
    def configure(*outputs):
        settings = f"http = '127.0.0.1:0'\ninput = 'udp://127.0.0.1:0'\noutput = {[str(each) for each in outputs]}"
        (tmp_path / "c.toml").write_text(settings)

    source = clip("one slice", 6 * GOP, (64, 48))
    configure(tmp_path / "a.mp4")
    with Receiver("--config", tmp_path / "c.toml") as receiver:
        send(at_once(packets_of(source, range(18))), receiver.port())
        wait_for(lambda: receiver.metric("output_frames_total", state="written") == 18)
        configure(tmp_path / "a.mp4", tmp_path / "b.mkv", tmp_path / "c.yuv")
        receiver.popen.send_signal(signal.SIGHUP)
        wait_for(lambda: receiver.metric("reloads_total", outcome="applied"))
        send(packets_of(source, range(18, 6 * GOP)), receiver.port())
        wait_for(lambda: receiver.metric("output_frames_total", state="written") == 72 + 48 + 54)
    assert (tmp_path / "c.yuv").read_bytes() == b"".join(source.frames[18:])
    for name, first in (("a.mp4", 0), ("b.mkv", 2 * GOP)):
        frames = recorded(tmp_path / name)
        assert frames == source.frames[first:][: len(frames)] and first + len(frames) >= 6 * GOP - 17


def test_a_byte_stream_is_checked_by_decoding_since_no_packet_shows_its_damage(tmp_path):
    source = clip("slices", 3 * GOP, (64, 48))
    pictures = [nals if index != 17 else nals[:-1] for index, nals in enumerate(source.pictures)]
    (tmp_path / "a.264").write_bytes(video.annex_b(pictures))
    subprocess.run([*RTPMEND, "receive", "-i", tmp_path / "a.264", "-o", tmp_path / "a.mkv"], check=True)
    assert inexact(recorded(tmp_path / "a.mkv"), source.frames) == list(range(17, 24))
    assert len(players.ffmpeg(tmp_path / "a.mkv", 64, 48)) == 3 * GOP


def test_a_frame_limit_and_a_report_hold_when_nothing_is_decoded(tmp_path):
    source = clip("one slice", 4 * GOP, (64, 48))
    capture = captures.write(tmp_path / "c", flow(source.pictures))
    flags = "-o", tmp_path / "a.mkv", "--frames", "20", "--report", tmp_path / "r.json"
    subprocess.run([*RTPMEND, "receive", "-i", capture, *flags], check=True)
    assert recorded(tmp_path / "a.mkv") == source.frames[:20]
    report = json.loads((tmp_path / "r.json").read_text())
    assert [(row["state"], row["width"]) for row in report["frames"]] == [("intact", 64)] * 20
    assert report["totals"]["macroblocks"]["intact"] == 20 * 12
