"""What RTP and RTSP outputs send during an outage, and after it."""

import contextlib
import signal
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import av
import pytest

from receiver.codecs.copying import copier_for
from receiver.frame import FrameState
from receiver.outputs.encoder import StretchEncoder
from receiver.outputs.group import Outputs
from receiver.outputs.network import outage
from receiver.outputs.network.holding import CopyHolder, EncodingHolder
from receiver.outputs.network.outage import CatchUp, is_outage
from receiver.outputs.network.senders import CopyingSender, EncodingSender
from receiver.outputs.queued import OutputCounts
from receiver.outputs.sink import AccessUnit
from tests.support import captures, video
from tests.support.frames import best_match, make_frame
from tests.support.mediamtx import rtsp_server
from tests.support.patient import NEVER, PATIENT_BUT_HOLDING
from tests.support.ports import free_port
from tests.support.receiving import Receiver, send
from tests.support.waiting import PATIENCE, wait_for
from wire.codecs import H264, H265
from wire.errors import InputError

OLD, LIVE = -1000.0, 1000.0  # times that no stall of the machine can make look otherwise


def verdicts(arrivals):
    """Of (stream time, clock), after an outage that began when both were 0."""
    catch_up = CatchUp()
    assert catch_up.is_live(0, 0)
    catch_up.fall_behind()
    return [catch_up.is_live(seconds, now) for seconds, now in arrivals]


def test_a_backlog_is_skipped_up_to_the_present():
    live = verdicts((index / 30, max(20 + index / 3000, index / 30)) for index in range(1, 700))
    assert 590 < live.index(True) <= 606 and all(live[606:])


def test_a_sender_that_stopped_its_clock_is_live_once_it_is_steady():
    live = verdicts((index / 30, 20 + index / 30) for index in range(1, 60))
    assert 14 <= live.index(True) <= 16 and all(live[16:])


def test_catching_up_has_a_limit():
    live = verdicts((index / 30, 20 + index // 30) for index in range(1, 300))  # a second's worth at a time
    assert live.index(True) <= 30 * outage.MAX_CATCH_UP_SECONDS


def test_a_slow_stream_is_waited_for_longer_but_not_until_the_server_gives_up():
    assert is_outage(1, Fraction(30), 0.5) and not is_outage(2, Fraction(1), 0.5)
    assert is_outage(5, Fraction(1, 60), 0.5)


class Player:
    """A destination that decodes what it is sent."""

    def __init__(self, codec=H264):
        self.bitstreams, self.times, self.shown, self.keep_alives = [], [], [], 0
        self._decoder = av.CodecContext.create(codec, "r")
        self._decoder.thread_count = 1

    def connect(self):
        return False

    def send(self, bitstream, seconds, clock):
        self.bitstreams.append(bitstream)
        self.times.append(seconds)
        self.shown += [best_match(each)[0] for each in self._decoder.decode(av.Packet(bitstream.annex_b()))]

    def keep_alive(self):
        self.keep_alives += 1

    def close(self):
        pass


@pytest.fixture
def prompt(patient, monkeypatch):
    for name, seconds in {"HOLD": 0, "COPY_HOLD": 0, "REPEAT": 0, "STEADY": NEVER, "MAX_CATCH_UP": NEVER}.items():
        monkeypatch.setattr(outage, f"{name}_SECONDS", seconds)


def test_an_encoded_output_repeats_its_picture_and_then_skips_the_gap(prompt):
    player, counts = Player(), OutputCounts()
    with contextlib.closing(EncodingHolder(EncodingSender(player, bitrate=0), "a", counts)) as holder:
        holder.write(make_frame(5, time=0))
        wait_for(lambda: len(player.shown) >= 3)
        for index in range(300):
            holder.write(make_frame(5, time=LIVE + index / 30, state=FrameState.FROZEN))
        for index in range(30):
            holder.write(make_frame(5, time=OLD + index / 30))
        holder.write(make_frame(20, time=LIVE + 10))
        wait_for(lambda: 20 in player.shown)
    assert set(player.shown) == {5, 20} and player.shown == sorted(player.shown)
    assert (counts.written, counts.overflowed, counts.failed) == (2, 0, 0)
    assert all(earlier < later for earlier, later in pairwise(player.times))


def units(codec, first, count, start):
    """Of the test clip, from a keyframe on."""
    copier = copier_for(codec)
    encoder = StretchEncoder(make_frame(), copier.plain_encoding())
    return [
        AccessUnit(
            codec=codec,
            bitstream=copier.from_encoder(bytes(encoder.encode(make_frame(first + index)))),
            time=start + index / 30,
            decode_time=start + index / 30,
            rate=Fraction(30),
            size=(176, 144),
            is_keyframe=index == 0,
        )
        for index in range(count)
    ]


@pytest.mark.parametrize("codec", [H264, H265])
def test_a_copy_shows_the_shown_stream_from_an_outage_until_a_live_keyframe(prompt, codec):
    player, counts, needs = Player(codec), OutputCounts(), []
    before, backlog, after = units(codec, 0, 4, 0), units(codec, 8, 3, OLD), units(codec, 25, 3, 2 * LIVE)
    with contextlib.closing(CopyHolder(CopyingSender(player), "a", counts, lambda: needs.append(1))) as holder:
        for unit in before[:3]:
            holder.write(unit)
        wait_for(lambda: counts.written == 3 and needs and player.keep_alives and holder.wants_pixels)
        holder.show_still(make_frame(2))
        wait_for(lambda: player.shown.count(2) >= 3)

        for unit in (*backlog, replace(before[3], time=LIVE, decode_time=LIVE, is_recovery_point=True)):
            holder.write(unit)
        holder.show(make_frame(15, time=LIVE, time_of_day=50.0))
        wait_for(lambda: 15 in player.shown and holder.wants_keyframe)

        outage.COPY_HOLD_SECONDS = NEVER  # the fixture puts it back
        holder.write(replace(backlog[0], time=LIVE + 9, decode_time=LIVE + 9, time_of_day=48.0))  # still being mended
        for unit in after:
            holder.write(unit)
        wait_for(lambda: counts.written == 6)
        assert not holder.wants_pixels and not holder.wants_keyframe
    assert list(dict.fromkeys(player.shown)) == [0, 1, 2, 15, 25, 26, 27]
    assert player.bitstreams[-3:] == [unit.bitstream for unit in after]
    assert all(earlier < later for earlier, later in pairwise(player.times))


def test_a_player_that_joins_mediamtx_during_an_outage_gets_the_held_picture(tmp_path):
    """With only a copy, nothing has been decoded until the outage."""
    port = free_port()
    url = f"rtsp://127.0.0.1:{port}/cam"
    pictures, frames = captures.clip()
    with (
        rtsp_server(tmp_path, port, "basic", "tcp", "paths: {cam: {}}") as server,
        Receiver(
            "-i", "udp://127.0.0.1:0", "--http", "off", "-o", f"{url}?copy=1", command=PATIENT_BUT_HOLDING
        ) as receiver,
    ):
        send(captures.flow(pictures[:10]), receiver.port())
        server.expect("is publishing")
        options = {"rtsp_transport": "tcp", "analyzeduration": "1", "fpsprobesize": "0"}
        with av.open(url, options=options, timeout=PATIENCE) as stream:
            shown = (video.luma(each.to_ndarray()) for each in stream.decode(video=0))
            for _ in range(3):
                wait_for(lambda: video.psnr(next(shown), video.luma(frames[9])) > 38)
        assert server.output.count("is publishing") == 1
        receiver.finish(signal.SIGTERM)


def test_the_sdp_file_of_a_copy_can_say_h265_from_the_start(tmp_path):
    spec = f"rtp://127.0.0.1:{free_port()}?sdp={tmp_path}/a.sdp&codec=h265"
    with pytest.raises(InputError, match="with copy=1"):
        Outputs("cam", [spec], live=True)
    with Outputs("cam", [f"{spec}&copy=1"], live=True):
        assert "H265/90000" in (tmp_path / "a.sdp").read_text()
