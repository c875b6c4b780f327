"""MPEG-TS, from datagrams to frames."""

import math
import random

import pytest

from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import h265, rtp, transport
from tests.support.transport import NULL, VIDEO_PID, Muxer, by_libavformat, in_sevens, timed
from wire.errors import InputError

COUNT = 3 * rtp.GOP + 2
SECONDS = COUNT / 30
AAC = (0x101, 0x0F, b"")
both_codecs = pytest.mark.parametrize("codec", ["h264", "hevc"])


def clip(codec, kind="slices"):
    """Each picture takes several transport packets."""
    return rtp.clip(kind, x264="qp=20") if codec == "h264" else h265.clip(kind, size=(176, 144), x265="qp=18")


def taken_in(datagrams, live=False, on_audio=None, **settings):
    """The pictures, without decoding them."""
    intake = Intake(PipelineSettings(**settings), Stats(), live=live)
    intake.on_transport_audio = on_audio
    pictures = [picture for datagram in datagrams for picture in intake.push(datagram)]
    return pictures + intake.advance(math.inf), intake


def slices_of(source):
    is_h265 = transport.codec_of(source) == "hevc"
    return [[nal for nal in nals if (nal[0] < 64 if is_h265 else nal[0] & 31 in (1, 5))] for nals in source.pictures]


def assert_flawless(datagrams, source, **settings):
    for live in (False, True):
        pictures, _ = taken_in(datagrams, live, **settings)
        assert [[each.data for each in picture.coded.slices] for picture in pictures] == slices_of(source)
        assert all(picture.coded.is_whole and not picture.loss.at_most for picture in pictures)
    return pictures


CARRIERS = {
    "RTP": lambda packets: timed(in_sevens(packets), SECONDS, in_rtp=True),
    "RTP with a dynamic type": lambda packets: timed(in_sevens(packets), SECONDS, in_rtp=True, payload_type=97),
    "UDP": lambda packets: timed(in_sevens(packets), SECONDS),
    "UDP, a packet at a time": lambda packets: timed(packets, SECONDS),
    "UDP, cut anywhere": lambda packets: timed(transport.cut(b"".join(packets), 1472), SECONDS),
    "UDP, 192 bytes": lambda packets: timed(in_sevens([b"GG\0\1" + each for each in packets]), SECONDS),
    "UDP, 204 bytes": lambda packets: timed(in_sevens([each + bytes(16) for each in packets]), SECONDS),
    "UDP, each datagram twice": lambda packets: timed([d for d in in_sevens(packets) for _ in "12"], SECONDS),
    "UDP, each packet twice": lambda packets: timed(in_sevens([p for p in packets for _ in "12"]), SECONDS),
}


@both_codecs
@pytest.mark.parametrize("carrier", CARRIERS)
def test_every_carrier_gives_the_pictures_as_sent(codec, carrier):
    source = clip(codec, "pyramid")
    assert_flawless(CARRIERS[carrier](by_libavformat(source)), source)


@both_codecs
@pytest.mark.parametrize("in_rtp", [False, True])
def test_the_frames_are_exact_trusted_and_timed_by_their_pts(codec, in_rtp):
    source = clip(codec, "pyramid")
    packets = Muxer().play(source, start=(1 << 33) - 15 * rtp.STEP)  # the PTS wraps
    played = transport.play(timed(in_sevens(packets), SECONDS, in_rtp), live=in_rtp)
    played.is_exactly(source)
    assert all(transport.trusted(played))
    assert [round(30 * frame.time) for frame in played.details] == list(range(COUNT))
    assert played.details[-1].rtp_timestamp == (COUNT - 13) * rtp.STEP


@both_codecs
@pytest.mark.parametrize("kind", ["slices", "pyramid"])
@pytest.mark.parametrize("in_rtp", [False, True])
def test_lost_datagrams_are_concealed_and_marked(codec, kind, in_rtp):
    source = clip(codec, kind)
    packets = by_libavformat(source)
    starts = transport.picture_starts(packets)
    for seed, run in enumerate((1, 5)):
        payloads = in_sevens(packets)
        at = random.Random(seed).randrange(starts[7] // 7 + 1, starts[2 * rtp.GOP] // 7 - run)
        payloads[at : at + run] = [None] * run
        played = transport.play(timed(payloads, SECONDS, in_rtp), live=bool(seed % 2))
        assert len(played.frames) == COUNT and not transport.lies(played, source)
        assert not all(transport.trusted(played)) and all(transport.trusted(played)[2 * rtp.GOP + 4 :])
        assert played.stats.packets["lost"] >= 1


def without_video(packets, first, count):
    video = [at for at, each in enumerate(packets) if transport.pid_of(each) == VIDEO_PID and at >= first]
    return packets[: video[0]] + packets[video[count - 1] + 1 :]


@both_codecs
@pytest.mark.parametrize("count", [15, 16, 32])
@pytest.mark.parametrize("picture", [rtp.GOP, rtp.GOP + 2])
def test_a_loss_that_wraps_the_counter_is_found(codec, count, picture):
    """Inside a keyframe, and across the pictures after it. After 15, the counter repeats as for a duplicate."""
    source = clip(codec, "one slice")
    packets = by_libavformat(source)
    first = transport.picture_starts(packets)[picture] + 2
    played = transport.play(timed(in_sevens(without_video(packets, first, count)), SECONDS))
    assert len(played.frames) == COUNT and not transport.lies(played, source)
    assert transport.trusted(played) == [not picture <= at < 2 * rtp.GOP for at in range(COUNT)]


@both_codecs
def test_packets_with_the_error_bit_count_as_lost(codec):
    source = clip(codec)
    packets = by_libavformat(source)
    at = transport.picture_starts(packets)[rtp.GOP] + 3
    packets[at : at + 16] = [b"G" + bytes([each[1] | 0x80]) + each[2:] for each in packets[at : at + 16]]
    pictures, _ = taken_in(timed(in_sevens(packets), SECONDS))
    assert [at for at, picture in enumerate(pictures) if not picture.coded.is_whole] == [rtp.GOP]


@both_codecs
def test_reordered_and_late_rtp_heals(codec):
    source = clip(codec)
    sent = timed(in_sevens(by_libavformat(source)), SECONDS, in_rtp=True)
    sent[9] = sent[9]._replace(arrival=sent[9].arrival + 0.05)
    sent[14] = sent[14]._replace(arrival=sent[14].arrival + 0.25)
    played = transport.play(sorted(sent, key=lambda each: each.arrival), live=True)
    trusted = transport.trusted(played)
    assert len(trusted) == COUNT and not transport.lies(played, source)
    assert played.stats.recovery["healed"] == 1 and played.stats.packets["lost"] == 0
    assert 0 < trusted.count(False) <= 8 and trusted[rtp.GOP - 1 : rtp.GOP + 1] != [False, False]


def test_lost_rtp_that_held_no_video_costs_nothing():
    source, muxer, payloads = clip("h264"), Muxer(), []
    for at in range(COUNT):
        muxer.packets = []
        muxer.tables({1: [(VIDEO_PID, 0x1B, b"")]})
        muxer.picture(source, at)
        payloads += in_sevens(muxer.packets) + [None if at == 20 else 7 * NULL] * 3
    assert_flawless(timed(payloads, SECONDS, in_rtp=True), source)


@both_codecs
def test_a_pause_and_an_announced_discontinuity_are_no_loss(codec):
    source, muxer = clip(codec), Muxer()
    for at in range(COUNT):
        muxer.tables({1: [(VIDEO_PID, transport.stream_type(source), b"")]})
        if at == 30:
            muxer.counters[VIDEO_PID] += 5
        muxer.picture(source, at, start=900_000 + 5 * rtp.STEP * (at >= 17), flags=0x80 * (at == 30))
    assert_flawless(timed(in_sevens(muxer.packets), SECONDS), source)


@pytest.mark.parametrize("options", [{"has_length": True}, {"first_bytes": 5}])
def test_pes_packets_with_a_length_or_a_split_header(options):
    source = clip("h264")
    pictures = assert_flawless(timed(in_sevens(Muxer().play(source, **options)), SECONDS), source)
    assert {picture.coded.needs_proof for picture in pictures} == {"has_length" not in options}


def test_pes_packets_that_end_anywhere():
    source, muxer = clip("h264"), Muxer()
    muxer.tables({1: [(VIDEO_PID, 0x1B, b"")]})
    for at, piece in enumerate(transport.cut(rtp.video.annex_b(source.pictures), 2000)):
        muxer.pes(VIDEO_PID, piece, at * rtp.STEP)
    pictures, _ = taken_in(timed(in_sevens(muxer.packets), SECONDS), live=True)
    assert [[each.data for each in picture.coded.slices] for picture in pictures] == slices_of(source)


@pytest.mark.parametrize("in_rtp", [False, True])
def test_a_slow_stream_whose_datagrams_wait_to_be_filled_is_not_cut(in_rtp):
    source, intake, pictures = clip("h264"), Intake(PipelineSettings(), Stats(), live=True), []
    for datagram in timed(in_sevens(by_libavformat(source)), 60 * SECONDS, in_rtp):
        pictures += intake.advance(datagram.arrival) + intake.push(datagram)
    pictures += intake.advance(datagram.arrival + 1)
    assert len(pictures) == COUNT and all(picture.coded.is_whole for picture in pictures)


def test_a_keyframe_before_the_first_tables_is_played():
    source = clip("h264")
    assert_flawless(timed(in_sevens(Muxer().play(source)[2:]), SECONDS), source)


def test_new_tables_move_the_video_to_another_pid_and_codec():
    first, second, muxer = clip("h264"), clip("hevc"), Muxer()
    muxer.play(first)
    muxer.play(second, pid=0x200, version=1, start=0)
    played = transport.play(timed(in_sevens(muxer.packets), 2 * SECONDS))
    played.is_exactly(first + second)
    assert all(transport.trusted(played))


def test_a_restarted_sender_is_followed():
    source = clip("h264")
    played = transport.play(timed(in_sevens(2 * by_libavformat(source)), 2 * SECONDS), live=True)
    played.is_exactly(source + source)
    assert all(transport.trusted(played))


@pytest.mark.parametrize("program, codec", [(None, "hevc"), (9, "h264")])
def test_of_several_programs_the_first_playable_or_the_chosen_one_is_played(program, codec):
    muxer = Muxer()
    programs = {3: [AAC], 4: [(0x300, 0x02, b"")], 7: [(0x400, 0x24, b"")], 9: [(0x500, 0x1B, b"")]}
    for at in range(COUNT):
        muxer.tables(programs, order=reversed)
        muxer.picture(clip("h264"), at, 0x500)
        muxer.picture(clip("hevc"), at, 0x400)
    assert_flawless(timed(in_sevens(muxer.packets), SECONDS), clip(codec), program=program)


def test_a_map_with_a_wrong_crc_is_not_believed():
    source = clip("h264")
    packets = Muxer().play(source)
    at = [at for at, each in enumerate(packets) if transport.pid_of(each) == 0x1001][3]
    packets[at] = packets[at].replace(b"\x1b\xe1\0", b"\x1b\xe1\1")
    assert_flawless(timed(in_sevens(packets), SECONDS), source)


@pytest.mark.parametrize(
    "streams, settings, reason",
    [
        ([(VIDEO_PID, 0x02, b""), AAC], {}, "is MPEG-2 video"),
        ([(VIDEO_PID, 0x06, b"\5\4AV01")], {}, "is AV1"),
        ([AAC], {}, "only AAC"),
        ([(VIDEO_PID, 0x1B, b"")], {"program": 5}, "no program 5; it has 1"),
    ],
)
def test_what_a_transport_stream_holds_instead_is_named(streams, settings, reason):
    muxer = Muxer()
    for at in range(5):
        muxer.tables({1: streams})
        muxer.pes(streams[0][0], bytes(500), at * rtp.STEP)
    with pytest.raises(InputError, match=reason):
        transport.play(timed(in_sevens(muxer.packets), 1), **settings)


def test_scrambled_video_is_named():
    packets = Muxer().play(clip("h264"))
    packets = [p[:3] + bytes([p[3] | 0x80]) + p[4:] if transport.pid_of(p) == VIDEO_PID else p for p in packets]
    assert "scrambled" in taken_in(timed(in_sevens(packets), SECONDS))[1].why_no_picture()


@pytest.mark.parametrize("in_rtp", [False, True])
def test_the_audio_is_handed_out_in_whole_pes_packets(in_rtp):
    source, muxer, heard = clip("h264"), Muxer(), []
    opus = (0x102, 0x06, b"\5\4Opus\x7f\2\x80\2")
    sounds = [random.Random(at).randbytes(400) for at in range(COUNT)]
    for at, sound in enumerate(sounds):
        muxer.tables({1: [(VIDEO_PID, 0x1B, b""), opus]})
        muxer.picture(source, at)
        muxer.pes(0x102, sound, 1800 * at, has_length=True, stream_id=0xBD)
        if at == 5:
            del muxer.packets[-2]
    taken_in(timed(in_sevens(muxer.packets), SECONDS, in_rtp), on_audio=heard.append)
    assert [(each.pts, each.payload) for each in heard] == [(1800 * at, s) for at, s in enumerate(sounds) if at != 5]
    assert [each.pts for each in heard if each.follows_gap] == [1800 * 6]
    assert heard[0].stream.audio == "Opus" and heard[0].stream.descriptors[1] == (0x7F, b"\x80\2")
