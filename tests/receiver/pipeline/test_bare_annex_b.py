"""Annex B straight in UDP, as small drones send it."""

import math

import pytest

from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile
from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import captures, h265, rtp, transport, video
from wire.datagram import Datagram

COUNT = 3 * rtp.GOP + 2
both_codecs = pytest.mark.parametrize("codec", ["h264", "hevc"])
CUTS = {
    "each picture": lambda nals: transport.cut(video.annex_b([nals]), 600),
    "each unit": lambda nals: [piece for nal in nals for piece in transport.cut(video.annex_b([[nal]]), 600)],
}


def clip(codec, kind="one slice"):
    return rtp.clip(kind, x264="qp=20") if codec == "h264" else h265.clip(kind, size=(176, 144), x265="qp=18")


def sent(source, cut=CUTS["each picture"], fps=30, start=0.0):
    """(picture, datagram)."""
    pieces = [(at, piece) for at, nals in enumerate(source.pictures) for piece in cut(nals)]
    return [
        (at, Datagram(piece, start + at / fps + n / 1e6, None, captures.SENDER)) for n, (at, piece) in enumerate(pieces)
    ]


def datagrams(source, **options):
    return [datagram for _, datagram in sent(source, **options)]


def taken_in(flow):
    intake = Intake(PipelineSettings(), Stats(), live=True)
    return [picture for each in flow for picture in intake.push(each)] + intake.advance(math.inf)


@both_codecs
@pytest.mark.parametrize("cut", [*CUTS, "anywhere"])
def test_with_no_loss_it_is_exact_and_trusted(codec, cut):
    source = clip(codec, "pyramid" if cut == "each picture" else "slices")
    if cut == "anywhere":
        flow = transport.timed(transport.cut(video.annex_b(source.pictures), 1024), COUNT / 30)
    else:
        flow = datagrams(source, cut=CUTS[cut])
    played = transport.play(flow, live=True)
    played.is_exactly(source)
    assert all(transport.trusted(played)) and played.details[0].rtp_timestamp is None


@both_codecs
@pytest.mark.parametrize("which", [slice(1), slice(1, 2), slice(-1, None), slice(None)], ids=str)
@pytest.mark.parametrize("picture", [rtp.GOP, rtp.GOP + 3])
def test_any_lost_datagram_ends_trust_until_the_next_keyframe(codec, which, picture):
    source = clip(codec)
    flow = sent(source)
    lost = [each for at, each in flow if at == picture][which]
    played = transport.play([each for _, each in flow if each not in lost], live=True)
    trusted = transport.trusted(played)
    assert lost and not transport.lies(played, source)
    assert len(trusted) == COUNT and trusted[:picture] + trusted[2 * rtp.GOP :] == [True] * (picture + rtp.GOP + 2)


@both_codecs
def test_a_silence_as_long_as_a_group_of_pictures_may_have_hidden_one(codec):
    """The headers go on as if nothing were missing."""
    source = clip(codec)
    played = transport.play([each for at, each in sent(source) if not 17 <= at < 17 + rtp.GOP])
    assert not transport.lies(played, source) and transport.trusted(played)[-1]


def test_a_short_datagram_ends_a_live_picture_at_once():
    flow = datagrams(clip("h264"))
    intake = Intake(PipelineSettings(), Stats(), live=True)
    assert sum(len(intake.push(each)) for each in flow) == COUNT


def test_the_arrivals_give_the_time_of_day_and_a_rate_that_the_sps_lacks():
    source = h265.clip("one slice", x265="vui-timing-info=0")
    flow = datagrams(source, fps=15, start=1.7e9)
    last = transport.play(flow).details[-1]
    assert last.rate == 15 and last.time_of_day == pytest.approx(flow[-1].arrival, abs=0.01)


@both_codecs
def test_it_is_found_in_a_capture_that_begins_inside_a_picture(codec, tmp_path):
    flow = datagrams(clip(codec))[3:]
    sound = captures.other_flow([b"\xd5" * 160] * 50, 8, target=("192.0.2.2", 6000))
    path = captures.write(tmp_path / "a.pcap", [(each, captures.TARGET) for each in flow], sound)
    with MediaFile(FileSource(str(path))) as file:
        pictures = taken_in(file.capture)
    assert len(pictures) == COUNT - rtp.GOP and pictures[0].header.is_keyframe


@pytest.mark.parametrize("sender", [captures.SENDER, ("192.0.2.9", 9)])
def test_a_port_may_change_between_rtp_and_the_bare_wrappings(sender):
    source = clip("h264")
    in_rtp = rtp.datagrams(rtp.send(source))
    in_ts = transport.timed(transport.in_sevens(transport.by_libavformat(source)), COUNT / 30)
    flows = in_rtp, datagrams(source), in_ts, [each._replace(source=sender) for each in in_rtp]
    pictures = taken_in(each._replace(arrival=each.arrival + 2 * at) for at, flow in enumerate(flows) for each in flow)
    assert [picture.sender for picture in pictures] == [n for n in (1, 2, 3, 4) for _ in range(COUNT)]
    assert all(picture.coded.is_whole for picture in pictures)


def test_a_bare_sender_does_not_displace_a_running_source():
    source = clip("h264")
    intruder = [each._replace(source=("192.0.2.9", 9)) for each in datagrams(clip("hevc"), start=0.3)[:20]]
    for flow in (rtp.datagrams(rtp.send(source)), datagrams(source)):
        pictures = taken_in(sorted(flow + intruder, key=lambda each: each.arrival))
        assert [picture.format.codec for picture in pictures] == ["h264"] * COUNT
