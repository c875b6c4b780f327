"""Senders whose RTP clock is not 90 kHz, and what only looks so."""

import math
import random
from fractions import Fraction

import pytest

from receiver.clock import SenderTime
from receiver.codecs.coded import CodedPicture
from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from receiver.timing.clock_rate import ClockRate
from tests.support import h265, rtp
from wire import sdp


def rates(clock=90_000, fps=25, arrival=lambda seconds: seconds, stated=90_000, declared=None, reports=None):
    """What is taken for the clock's rate at each picture of ten seconds."""
    finder, found = ClockRate.stated(stated), []
    for at in range(round(10 * fps)):
        timestamp = (round(at / fps * clock) - 500) % (1 << 32)
        if reports and at % fps == 0:
            finder.follow(SenderTime(reports(timestamp), 1e9 + at / fps, 0.0))
        picture = CodedPicture(timestamp, arrival(at / fps), pps_id=0)
        found.append(finder.observe(picture, declared and Fraction(declared)))
    return found


def jitter(seconds):
    return seconds + random.Random(seconds).uniform(0, 0.02)


@pytest.mark.parametrize("clock, within", [(1000, 1), (8000, 1), (25, 5), (10**6, 1), (10**7, 1), (48_000, 101)])
def test_arrivals_show_another_clock(clock, within):
    assert set(rates(clock)[within:]) == {clock}
    assert rates(clock, arrival=jitter)[-1] == clock


@pytest.mark.parametrize("clock, fps, declared", [(48_000, 25, 25), (44_100, 30, 30), (8000, 15, None), (8000, 15, 30)])
def test_a_second_sign_shows_another_clock_at_once(clock, fps, declared):
    assert set(rates(clock, fps, declared=declared)[1:]) == {clock}
    assert set(rates(clock, fps, jitter, declared=declared)[2 * fps :]) == {clock}


@pytest.mark.parametrize("arrival", [jitter, lambda seconds: seconds / 1e5, lambda seconds: seconds / 2])
def test_milliseconds_are_found_at_once_whatever_the_arrivals(arrival):
    assert set(rates(1000, arrival=arrival, declared=30)[1:]) == {1000}


UNREAL = {
    **{
        f"{speed} times as fast": lambda seconds, speed=speed: seconds / speed for speed in (0.25, 0.5, 2, 10, 100, 3e4)
    },
    "all at once": lambda seconds: 0.0,
    "a stall at the start": lambda seconds: max(seconds, 3 + seconds / 1000),
    "a stall later": lambda seconds: seconds if seconds < 1 else max(seconds, 4 + seconds / 1000),
    "jitter": jitter,
}


@pytest.mark.parametrize("name", UNREAL)
@pytest.mark.parametrize("fps", [1, 2.5, 15, 30, 120])
def test_odd_arrivals_do_not_change_a_right_clock(name, fps):
    for declared in (None, 25, 30):
        assert set(rates(fps=fps, arrival=UNREAL[name], declared=declared)) == {90_000}


def test_a_high_speed_camera_keeps_its_clock():
    assert set(rates(fps=500)) == set(rates(fps=500, declared=500, arrival=lambda seconds: 20 * seconds)) == {90_000}


def test_the_sps_or_the_reports_tell_a_replay_that_is_just_as_fast_as_another_clock():
    replay = {"fps": 3, "arrival": lambda seconds: seconds * 0.09}
    assert rates(**replay)[-1] == 10**6
    assert rates(**replay, declared=3)[-1] == rates(**replay, reports=lambda timestamp: timestamp)[-1] == 90_000


def test_sender_reports_show_any_rate_even_in_a_fast_replay():
    found = rates(60_000, arrival=lambda seconds: seconds / 50, reports=lambda timestamp: timestamp)
    assert set(found[76:]) == {60_000}


@pytest.mark.parametrize("speed", [1, 50])
def test_reports_on_another_clock_than_the_pictures_are_ignored(speed):
    assert set(rates(arrival=lambda s: s / speed, reports=lambda timestamp: 10**7 + timestamp // 90)) == {90_000}


def test_an_sdps_rate_stands_unless_it_is_plainly_wrong():
    assert set(rates(45_000, stated=45_000, arrival=lambda seconds: 0.0)) == {45_000}
    assert set(rates(90_000, stated=8000)[1:]) == {90_000}
    read = [sdp.read(b"v=0\nm=video 0 RTP/AVP 96\na=rtpmap:96 H264" + each) for each in (b"/1000", b"/0", b"/90k", b"")]
    assert [each.clock_rate for each in read] == [1000, 90_000, 90_000, 90_000]


def restamped(packets, clock):
    return [each.but(timestamp=round(each.timestamp * clock / 90_000)) for each in packets]


@pytest.mark.parametrize("module, kind", [(rtp, "slices"), (h265, "pyramid")])
def test_frames_are_in_real_time_and_keep_the_senders_timestamps(module, kind, caplog):
    source = module.clip(kind)
    packets = restamped(module.send(source), 1000)
    played = rtp.play([each for each in packets if each.picture != 30])
    assert [frame.time for frame in played.details] == pytest.approx([at / 30 for at in range(38)], abs=0.01)
    assert [frame.rtp_timestamp for frame in played.details] == pytest.approx(
        sorted({p.timestamp for p in packets}), abs=1
    )
    assert played.details[-1].rate == 30
    assert caplog.text.count("clock runs at 1000 Hz") == 1


def test_the_next_sender_has_its_own_clock():
    first = restamped(rtp.send(rtp.clip()), 1000)
    second = [each.but(picture=each.picture + 60, ssrc=5) for each in rtp.send(rtp.clip())]
    intake = Intake(PipelineSettings(), Stats(), live=True)
    pictures = [each for datagram in rtp.datagrams(first + second) for each in intake.push(datagram)]
    pictures += intake.advance(math.inf)
    assert [each.coded.clock_rate for each in pictures[1:]] == [1000] * 37 + [90_000] * 38
