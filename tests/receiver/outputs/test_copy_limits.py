"""What the copies do when something cannot keep up, and over the network."""

import threading
from fractions import Fraction

import pytest

from receiver.codecs.copying import Bitstream
from receiver.outputs import queued, specs
from receiver.outputs.group import Outputs
from receiver.outputs.recording import recorder
from receiver.outputs.sink import AccessUnit, OutputSettings
from receiver.pipeline import settled, settled_thread
from receiver.pipeline.offline import Pipeline
from receiver.pipeline.settled_run import CopyRun
from receiver.pipeline.taps import Taps
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp
from tests.support.copies import SIZE, clip, recorded, without
from tests.support.frames import playing, read_video
from tests.support.mediamtx import rtsp_server
from tests.support.peers import program
from tests.support.ports import free_port
from tests.support.processes import Process
from tests.support.rtp import GOP, send
from tests.support.waiting import PATIENCE, wait_for
from wire.errors import InputError

pytestmark = pytest.mark.usefixtures("patient")
LOOPBACK = "-localaddr", "127.0.0.1"
SETTINGS = PipelineSettings()


def pictures_of(packets):
    pictures = []
    with Pipeline(SETTINGS, lambda frame: None, taps=Taps(pictures.append, lambda: False)) as pipeline:
        for datagram in rtp.datagrams(packets):
            pipeline.push(datagram)
        pipeline.finish()
    return pictures


def copying(outputs):
    run = CopyRun(outputs=outputs, stats=Stats(), is_live=True, frame_limit=lambda: None)
    return settled_thread.SettledThread("cam", run)


class Stuck:
    wants_keyframe = False

    def __init__(self):
        self.has_one, self.goes_on, self.times = threading.Event(), threading.Event(), []

    def write(self, unit):
        self.has_one.set()
        self.goes_on.wait(PATIENCE)
        self.times.append(unit.time)

    def close(self):
        pass


def test_a_full_queue_drops_up_to_the_next_keyframe_and_says_so(monkeypatch, caplog):
    def write(indexes):
        for index in indexes:
            times = {"time": index, "decode_time": index, "rate": Fraction(1)}
            bitstream = Bitstream((), (b"nal",))
            queue.write(AccessUnit(codec="h264", bitstream=bitstream, size=SIZE, is_keyframe=index % 10 == 0, **times))

    monkeypatch.setattr(queued, "MAX_QUEUED_COPIES", 4)
    sink, counts = Stuck(), queued.OutputCounts()
    queue = queued.QueuedCopySink(sink, "a.mkv", counts)
    write([0])
    sink.has_one.wait(PATIENCE)
    write(range(1, 13))
    sink.goes_on.set()
    wait_for(lambda: counts.written == 5)
    assert queue.wants_keyframe
    write(range(13, 22))
    queue.close()
    assert sink.times == [0, 1, 2, 3, 4, 20, 21] and counts.overflowed == 15 and "cannot keep up" in caplog.text


def test_mending_that_falls_behind_is_counted_and_the_copy_goes_on_at_a_keyframe(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(settled_thread, "MAX_QUEUED_PICTURES", 30)
    source, stuck = clip(), Stuck()
    pictures = pictures_of(send(source))
    with Outputs("cam", [str(tmp_path / "a.mkv")], live=True) as outputs:
        (counts,), write_copy = outputs.counts.values(), outputs.write_copy
        monkeypatch.setattr(outputs, "write_copy", lambda unit: stuck.write(unit) or write_copy(unit))
        thread = copying(outputs)
        thread.add(pictures[0], SETTINGS)
        stuck.has_one.wait(PATIENCE)
        for picture in pictures[1:]:
            thread.add(picture, SETTINGS)
        stuck.goes_on.set()
        thread.close()
    assert recorded(tmp_path / "a.mkv") == source.frames[:1] + source.frames[3 * GOP :]
    assert [round(30 * frame.time) for frame in read_video(tmp_path / "a.mkv")] == [0, *range(3 * GOP, 4 * GOP)]
    assert counts.overflowed + counts.written == 4 * GOP and "cannot keep up" in caplog.text


def test_a_copy_whose_file_was_removed_is_down_until_the_next_keyframe(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(recorder, "RETRY_SECONDS", 0)
    source, path = clip(x264="keyint=36"), tmp_path / "a.mkv"
    pictures = pictures_of(send(source))
    with Outputs("cam", [str(path)], live=True) as outputs:
        (counts,), thread = outputs.counts.values(), copying(outputs)
        for index, picture in enumerate(pictures):
            if index in (5, 35):
                wait_for(lambda index=index: counts.written + counts.failed == index)
                assert counts.up == (index == 5)
                path.unlink(missing_ok=True)
            thread.add(picture, SETTINGS)
        thread.close()
    assert counts.up and "the file was removed" in caplog.text
    assert recorded(path) == source.frames[36:]


def test_a_long_live_outage_is_one_long_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(settled, "MAX_LIVE_REPEATS", 3)
    source = clip()
    with Outputs("cam", [str(tmp_path / "a.mp4")], live=True) as outputs:
        thread = copying(outputs)
        for picture in pictures_of(without(send(source), *range(GOP + 5, 3 * GOP))):
            thread.add(picture, SETTINGS)
        thread.close()
    times = [round(30 * frame.time) for frame in read_video(tmp_path / "a.mp4")]
    assert times[-GOP:] == list(range(3 * GOP, 4 * GOP)) and 2 * GOP + 8 <= len(times) <= 2 * GOP + 11


@pytest.mark.parametrize(
    ("spec", "url", "copies"),
    [
        ("rtsp://host/a?copy=1", "rtsp://host/a", True),
        ("rtsp://host/a?copy=1&key=b%20c", "rtsp://host/a?key=b%20c", True),
        ("rtsp://host/a?key=b&copy=0", "rtsp://host/a?key=b", False),
        ("rtsp://host/a?nocopy=1&copy=yes", "rtsp://host/a?nocopy=1&copy=yes", False),
    ],
)
def test_only_our_own_option_is_taken_from_an_rtsp_url(spec, url, copies):
    assert specs._take_copy_option(spec) == (url, copies)
    assert specs.is_copy(spec, OutputSettings(bitrate=1_000_000)) == copies


def test_an_unclear_copy_option_is_refused():
    with pytest.raises(InputError, match="copy must be 1 or 0"):
        specs.check_spec("rtp://127.0.0.1:9?copy=yes")


def read(path, *options):
    command = [program("ffmpeg"), "-v", "fatal", "-nostdin", "-analyzeduration", "100000", *options]
    return Process(*command, "-frames:v", 5 * GOP, "-fps_mode", "passthrough", "-f", "rawvideo", path)


def test_players_get_the_senders_pictures_and_the_mended_ones_over_rtp_and_rtsp(tmp_path):
    source = clip("b", 3 * GOP)
    pictures = pictures_of(without(send(source), 16))
    port = free_port()
    url = f"rtsp://127.0.0.1:{port}/cam"
    settings = "paths: {cam: {source: publisher}}"
    sdp = tmp_path / "a.sdp"
    rtp_spec = f"rtp://127.0.0.1:{free_port()}?copy=1&sdp={sdp}"
    with (
        rtsp_server(tmp_path, port, "basic", "tcp", settings) as server,
        Outputs("cam", [rtp_spec, f"{url}?copy=1", str(tmp_path / "a.mkv")], live=True) as outputs,
    ):
        thread = copying(outputs)

        def loop(index):
            if index % len(pictures) == 0:
                thread.interrupt()
            thread.add(pictures[index % len(pictures)], SETTINGS)

        with playing(loop, make=int):
            server.expect("is publishing")
            with (
                read(tmp_path / "rtp.yuv", "-protocol_whitelist", "file,udp,rtp", *LOOPBACK, "-i", sdp) as from_rtp,
                read(tmp_path / "rtsp.yuv", "-rtsp_transport", "tcp", "-i", url) as from_rtsp,
            ):
                from_rtp.finish()
                from_rtsp.finish()
        thread.close()
    for name in ("rtp.yuv", "rtsp.yuv"):
        data, size = (tmp_path / name).read_bytes(), len(source.frames[0])
        frames = [data[at : at + size] for at in range(0, len(data), size)][GOP:]  # it may join in mid-picture
        assert set(frames) >= set(source.frames[:16] + source.frames[24:])
        # The recording's last turn stops anywhere, so its last frames may be mended otherwise.
        assert set(frames) == set(recorded(tmp_path / "a.mkv")[: len(source.frames)])
