"""Undamaged video from senders that bend the rules. Every frame must be exact, from a capture and live."""

import itertools
import random

import pytest

from tests.support import rtp
from tests.support.rtp import END, GOP, START, STEP, Sent, aggregate, clip, each_nal, fitting, fragments, send
from wire.errors import InputError

CODE = b"\0\0\0\1"
AUD, FILLER = b"\x09\xf0", b"\x0c" + b"\xff" * 30 + b"\x80"


def is_set(nal):
    return nal[0] & 0x1F in (7, 8)


def named(quirks):
    return pytest.mark.parametrize("quirk", quirks.values(), ids=list(quirks))


def noise(seed, size):
    return random.Random(seed).randbytes(size)


def on_sets(packet, **changes):
    return packet if packet.is_slice else packet.but(**changes)


HEADERS = {
    "constant timestamp": lambda p: p.but(timestamp=0),
    "constant timestamp and no marker": lambda p: p.but(timestamp=5, marker=False),
    "constant timestamp and every marker": lambda p: p.but(timestamp=5, marker=True),
    "timestamp for each packet": lambda p: p.but(timestamp=p.timestamp + 7 * p.seq),
    "timestamp that counts packets": lambda p: p.but(timestamp=STEP * p.seq),
    "timestamp shared by two pictures": lambda p: p.but(timestamp=p.picture // 2 * 2 * STEP),
    "jittering timestamp": lambda p: p.but(timestamp=p.timestamp + random.Random(p.picture).randint(-2500, 2500)),
    "random timestamp": lambda p: p.but(timestamp=random.Random(p.picture).getrandbits(32)),
    "timestamp in decoding order": lambda p: p.but(timestamp=STEP * p.picture),
    "timestamp in milliseconds": lambda p: p.but(timestamp=p.timestamp // 90),
    "timestamp in microseconds": lambda p: p.but(timestamp=p.timestamp * 100 // 9),
    "timestamp that runs backwards": lambda p: p.but(timestamp=-p.timestamp),
    "sets stamped like the picture before": lambda p: on_sets(p, timestamp=p.timestamp - STEP),
    "sets stamped like the picture after": lambda p: on_sets(p, timestamp=p.timestamp + STEP),
    "sets stamped zero and marked": lambda p: on_sets(p, timestamp=0, marker=True),
    "marker on sets": lambda p: on_sets(p, marker=True),
    "no marker": lambda p: p.but(marker=False),
    "inverted marker": lambda p: p.but(marker=not p.marker),
    "random marker": lambda p: p.but(marker=random.Random(p.seq).random() < 0.5),
    "marker that stops": lambda p: p.but(marker=p.marker and p.picture < 17),
    "counters that wrap": lambda p: p.but(seq=p.seq - 7030, timestamp=p.timestamp - 930_000),
    "contributing sources": lambda p: p.but(csrcs=p.seq % 16),
    "one-byte extension": lambda p: p.but(extension=bytes.fromhex("bede0002 e3") + noise(p.seq, 4) + bytes(3)),
    "two-byte extension": lambda p: p.but(extension=bytes.fromhex("10000002 0504") + noise(p.seq, 4) + bytes(2)),
    "ONVIF extension on some": lambda p: p.but(extension=(bytes.fromhex("abac0003") + bytes(12)) * p.marker),
    "empty extension": lambda p: p.but(extension=bytes.fromhex("bede0000")),
    "padding of any length": lambda p: p.but(padding=p.seq * 37 % 256),
    "tag that comes and goes": lambda p: p.but(tagged=p.picture // 5 % 2 == 0),
    "source zero": lambda p: p.but(ssrc=0),
    "static payload type": lambda p: p.but(payload_type=26),
    "new payload type at a keyframe": lambda p: p.but(payload_type=96 + p.picture // GOP),
}


@named(HEADERS)
@pytest.mark.parametrize("kind", ["slices", "pyramid"])
def test_headers(quirk, kind):
    rtp.plays_exactly([quirk(packet) for packet in send(clip(kind))], clip(kind))


def test_jittering_timestamps_keep_the_declared_rate():
    played = rtp.play_capture([HEADERS["jittering timestamp"](packet) for packet in send(clip())])
    assert played.details[0].rate == played.details[-1].rate == 30


RESTARTS = {
    "source": (1, 0, 0),
    "source and clock": (1, 0, 40 * STEP),
    "everything": (1, 31_000, 2**31),
    **{f"sequence {step:+}": (0, step, 0) for step in (-30_000, -500, -40, -5, -2, -1, 1, 9, 99, 101, 2000, 30_000)},
    **{f"clock {step:+}": (0, 0, step * STEP) for step in (-9000, -20, -1, 3, 20, 9000)},
    "both far ahead": (0, 20_000, 10**8),
    "both a little ahead": (0, 50, 15 * STEP),
    "both some way ahead": (0, 1000, 12 * STEP),
    "sequence ahead and clock back": (0, 50, -10 * STEP),
    "sequence back and clock ahead": (0, -50, 10 * STEP),
    "both back": (0, -20, -7 * STEP),
}


def restarted(packets, picture, ssrc, seq, ticks):
    moved = (p.but(ssrc=p.ssrc + ssrc, seq=p.seq + seq, timestamp=p.timestamp + ticks) for p in packets)
    return [new if old.picture >= picture else old for old, new in zip(packets, moved, strict=True)]


@named(RESTARTS)
@pytest.mark.parametrize("kind, pictures", [("slices", (GOP, 19, 37)), ("one slice", (2, 36)), ("b", (GOP, 20, 30))])
def test_restarts(quirk, kind, pictures):
    packets = send(clip(kind), fitting(1200))
    for picture in pictures:
        packets = restarted(packets, picture, *quirk)
    rtp.plays_exactly(packets, clip(kind))


@pytest.mark.parametrize("pause", [0, 10, 200])
@pytest.mark.parametrize("ssrc", [0, 1])
def test_a_sender_that_starts_over_with_the_same_numbers(pause, ssrc):
    first, second = clip(count=17), clip(count=20, x264="qp=30")
    again = [p.but(picture=p.picture + 17 + pause, ssrc=p.ssrc + ssrc) for p in send(second)]
    rtp.plays_exactly(send(first) + again, first + second)


def test_a_sender_that_repeats_a_second_of_video_packet_for_packet():
    source = clip(count=30)
    packets = send(source)
    rtp.plays_exactly(packets + [p.but(picture=p.picture + 30) for p in packets], source + source)


def test_a_pause_inserts_no_frames():
    packets = restarted(send(clip()), 20, 0, 0, 100 * STEP)
    rtp.plays_exactly([p.but(picture=p.picture + 100 * (p.picture >= 20)) for p in packets], clip())


def test_two_sources_that_take_turns():
    source = clip(count=5 * GOP)
    rtp.plays_exactly([p.but(ssrc=p.picture // 20 % 2) for p in send(source)], source)


def flagged(change, size=100):
    """Every NAL unit in fragments, whose FU headers are changed."""
    return each_nal(lambda nal: [each[:1] + bytes([change(each[1])]) + each[2:] for each in fragments(nal, size)])


def with_empty_fragments(nal):
    empty = bytes([nal[0] & 0x60 | 28, nal[0] & 0x1F])
    middle = [piece for each in fragments(nal, 200) for piece in (empty + each[2:], empty)]
    return [empty[:1] + bytes([empty[1] | START]), *middle, empty[:1] + bytes([empty[1] | END])]


def with_other_types(nal):
    first, *rest = fragments(nal, 100)
    return [first] + [bytes([0x1C | at % 4 << 5, each[1] & END | 1]) + each[2:] for at, each in enumerate(rest)]


def byte_stream(nals):
    return b"".join(CODE + nal for nal in nals)


PAYLOADS = {
    "fragments of one byte": each_nal(lambda nal: fragments(nal, 1)),
    "fragmented sets": each_nal(lambda nal: fragments(nal, 3 if is_set(nal) else 400)),
    "whole units as fragments": each_nal(lambda nal: fragments(nal, 60_000)),
    "empty fragments": each_nal(with_empty_fragments),
    "no start bit": flagged(lambda flags: flags & ~START),
    "no end bit": flagged(lambda flags: flags & ~END),
    "start bit on every fragment": flagged(lambda flags: flags | START),
    "end bit on every fragment": flagged(lambda flags: flags | END),
    "reserved bit": flagged(lambda flags: flags | 0x20),
    "type and NRI that vary among fragments": each_nal(with_other_types),
    "aggregates of one": each_nal(lambda nal: [aggregate([nal])]),
    "aggregates with NRI zero": lambda nals: [aggregate(nals, 0x18)],
    "aggregates with empty units": lambda nals: [aggregate([b"", *nals[:1], b"", *nals[1:], b""])],
    "empty aggregates": lambda nals: [b"\x78", *nals, b"\x78\0\0"],
    "padded aggregates": lambda nals: [aggregate(nals) + bytes(len(nals[-1]) % 7)],
    "aggregates that start with a delimiter": lambda nals: [aggregate([AUD, *nals])],
    "aggregates in aggregates": lambda nals: [aggregate([aggregate(nals)])],
    "aggregates in fragments": lambda nals: fragments(aggregate(nals), 300),
    "start codes in aggregates": lambda nals: [aggregate([CODE + nal for nal in nals])],
    "start code before each unit": each_nal(lambda nal: [CODE + nal]),
    "short start code before each unit": each_nal(lambda nal: [CODE[1:] + nal]),
    "start code after each unit": each_nal(lambda nal: [nal + CODE]),
    "start code before each fragment": each_nal(lambda nal: [CODE + each for each in fragments(nal, 200)]),
    "byte stream in one packet": lambda nals: [byte_stream(nals)],
    "byte stream in fragments": lambda nals: fragments(byte_stream(nals), 97),
    "byte stream behind a delimiter": lambda nals: fragments(AUD + byte_stream(nals), 300),
    "start code in the first fragment": each_nal(lambda nal: fragments(nal[:1] + CODE + nal, 300)),
    "trailing zeros": each_nal(lambda nal: fitting(500)([nal + bytes(len(nal) % 9)])),
    "delimiters": lambda nals: [AUD, *nals],
    "delimiters last": lambda nals: [*nals, AUD],
    "filler": each_nal(lambda nal: [nal, FILLER, b"\x6c" + FILLER[1:]]),
    "filler in fragments": lambda nals: [*nals, *fragments(FILLER, 8)],
    "end of sequence before keyframes": lambda nals: [b"\x0a", b"\x0b"] * is_set(nals[0]) + nals,
    "unknown types": each_nal(lambda nal: [bytes([(0, 13, 17, 22, 23, 30, 31)[len(nal) % 7]]) + noise(0, 20), nal]),
    "scalable layers": each_nal(lambda nal: [b"\x6e\xc0\x80\x07\x20", nal, b"\x74" + noise(len(nal), 90)]),
    "broken SEI": lambda nals: [b"\x06\x05\xff\xff" + noise(1, 9), *nals],
    "empty packets": each_nal(lambda nal: [piece for each in fragments(nal, 300) for piece in (each, b"")]),
    "sets twice": each_nal(lambda nal: [nal] * (1 + is_set(nal))),
    "PPS before SPS": lambda nals: [nals[1], nals[0], *nals[2:]] if is_set(nals[0]) else nals,
    "sets after their picture": lambda nals: sorted(nals, key=is_set),
    "sets before every slice": each_nal(lambda nal: [*clip().pictures[0][:2], nal]),
    "slices twice": each_nal(lambda nal: [nal, nal]),
    "slices backwards": lambda nals: nals[:-3] + nals[:-4:-1],
}


@named(PAYLOADS)
def test_payloads(quirk):
    rtp.plays_exactly(send(clip(), quirk), clip())


def test_sets_that_travel_with_the_picture_before():
    source = clip()
    pictures = [[nal for nal in nals if not (at and is_set(nal))] for at, nals in enumerate(source.pictures)]
    for at in range(GOP, len(pictures), GOP):
        pictures[at - 1] += source.pictures[at][:2]
    rtp.plays_exactly(send(source._replace(pictures=pictures), lambda nals: [aggregate(nals)]), source)


def test_two_pictures_in_one_aggregate():
    source = clip()
    pairs = [first + second for first, second in zip(source.pictures[::2], source.pictures[1::2], strict=True)]
    packets = send(rtp.Clip(pairs, source.shown[::2], []), lambda nals: [aggregate(nals)])
    rtp.plays_exactly(packets, source)


def test_more_packets_in_a_picture_than_there_are_sequence_numbers():
    source = clip("one slice", 2, (320, 256), "qp=2")
    packets = send(source, fitting(1))
    assert sum(packet.picture == 0 for packet in packets) > 65_536
    rtp.play_capture(packets).is_exactly(source)


@pytest.mark.parametrize("kind", rtp.KINDS)
@pytest.mark.parametrize("marked", [True, False])
def test_kinds_of_stream(kind, marked):
    played = rtp.plays_exactly([p.but(marker=p.marker and marked) for p in send(clip(kind))], clip(kind))
    assert {(frame.state, frame.inherits_damage) for frame in played.details} == {("intact", False)}


@pytest.mark.parametrize("restart", [0, 1])
def test_changes_of_size_profile_and_sets(restart):
    parts = [
        clip("pyramid", 7),
        clip("one slice", 5, (320, 180)),
        clip("slices", 5, (320, 180), "chroma-qp-offset=4"),
        clip("slices", 1, (64, 48)),
        clip("b", 8, (100, 60), "sps-id=3"),
        clip("one slice", 2, (2048, 1200)),
        clip("10-bit", 3),
        clip("mbaff", 4),
        clip("slices", 4, (176, 140)),
        clip("slices", 4),
    ]
    source = sum(parts[1:], parts[0])
    packets = send(source)
    for picture in itertools.accumulate(len(part.pictures) for part in parts):
        packets = restarted(packets, picture, restart, 999 * restart, 0)
    rtp.plays_exactly(packets, source)


def shuffled(packets, reach):
    chance = random.Random(reach)
    order = sorted(range(len(packets)), key=lambda at: at + chance.uniform(0, reach))
    return [packets[at] for at in order]


ORDERS = {
    "first two swapped": lambda ps: [ps[1], ps[0], *ps[2:]],
    "first picture backwards": lambda ps: sorted(ps, key=lambda p: (p.picture, p.seq if p.picture else -p.seq)),
    "second picture first": lambda ps: sorted(ps, key=lambda p: p.picture != 1),
    "every picture backwards": lambda ps: [
        p for _, run in itertools.groupby(ps, lambda p: p.picture) for p in [*run][::-1]
    ],
    "shuffled": lambda ps: shuffled(ps, 5),
    "last two swapped": lambda ps: [*ps[:-2], ps[-1], ps[-2]],
    "everything twice": lambda ps: [p for each in ps for p in (each, each)],
    "everything again a little later": lambda ps: [p for pair in zip(ps, [ps[0]] * 4 + ps, strict=False) for p in pair],
    "old packets again at the end": lambda ps: ps + ps[-20:-10],
}


@named(ORDERS)
@pytest.mark.parametrize("restart", [(0, 0, 0), (1, 0, 0), (0, 20_000, 10**7)], ids=["steady", "source", "counters"])
def test_order_of_arrival(quirk, restart):
    packets = restarted(restarted(send(clip()), GOP, *restart), 2 * GOP, *restart)
    rtp.plays_exactly(quirk(packets), clip())


def test_hundreds_of_packets_backwards():
    packets = sorted(send(clip(), fitting(4)), key=lambda p: (p.picture, -p.seq))
    rtp.plays_exactly(packets, clip())


def beside(payload, payload_type, ssrc=77):
    return lambda p, n: Sent(p.picture, payload(p, n), 300 + n, 160 * n, ssrc=ssrc, payload_type=payload_type)


def raw(data):
    return lambda p, n: Sent(p.picture, data(n), raw=True)


TRAFFIC = {
    "G.711": beside(lambda p, n: noise(n, 160), 8),
    "G.711 under the same source": beside(lambda p, n: b"\xd5" * 160, 0, rtp.SSRC),
    "Opus": beside(lambda p, n: b"\x78" + noise(n, 60), 111),
    "Opus that reads as a PPS": beside(lambda p, n: b"\x68" + noise(n, 60), 111),
    "AAC": beside(lambda p, n: b"\0\x10" + noise(n, 200), 97),
    "retransmissions": beside(lambda p, n: p.seq.to_bytes(2) + p.payload, 97),
    "FEC": beside(lambda p, n: b"\0\x60" + noise(n, 100), 127),
    "metadata": beside(lambda p, n: b"<?xml version='1.0'?><tt:MetadataStream/>", 107),
    "sender reports": raw(lambda n: b"\x80\xc8\0\6" + rtp.SSRC.to_bytes(4) + noise(n, 20)),
    "goodbyes": raw(lambda n: b"\x81\xcb\0\1" + rtp.SSRC.to_bytes(4)),
    "STUN": raw(lambda n: bytes.fromhex("000100002112a442") + noise(n, 12)),
    "DTLS": raw(lambda n: b"\x16\xfe\xfd" + noise(n, 90)),
    "keep-alives": raw(lambda n: (b"", b"\0", b"\xce\xfa\xed\xfe", b"\x80" + bytes(11))[n % 4]),
    "noise": raw(lambda n: noise(n, n % 300)),
    "empty packets that repeat a number": lambda p, n: p.but(payload=b"", seq=p.seq - 1, marker=False),
}


@named(TRAFFIC)
def test_other_traffic_on_the_port(quirk):
    packets = [each for n, packet in enumerate(send(clip())) for each in (quirk(packet, n), packet)]
    rtp.plays_exactly(packets, clip())


def test_fec_that_shares_the_sequence_numbers():
    pairs = ((p, p.but(payload=b"\0\x60" + noise(p.seq, 50), payload_type=117, marker=False)) for p in send(clip()))
    played = rtp.plays_exactly(rtp.renumbered([each for pair in pairs for each in pair]), clip())
    assert played.stats.packets["lost"] == 0


def test_a_second_video_does_not_disturb_the_first():
    other = [p.but(ssrc=9, picture=p.picture + 1) for p in send(clip("one slice", 37))]
    packets = sorted(send(clip()) + other, key=lambda p: p.picture)
    rtp.play(packets).is_exactly(clip())
    with pytest.raises(InputError, match="2 video streams"):
        rtp.play_capture(packets)


@pytest.mark.parametrize("kind", ["slices", "one slice", "pyramid"])
@pytest.mark.parametrize("skipped", [11, 14, 30])
def test_joining_starts_at_the_next_sets(kind, skipped):
    rtp.plays_exactly(send(clip(kind), fitting(100))[skipped:], clip(kind), start=GOP)


@pytest.mark.parametrize("way", [rtp.play, rtp.play_capture])
def test_joining_with_sets_from_an_sdp_shows_every_picture(way):
    source = clip()
    packets = [p for p in send(source) if p.picture >= 5 and p.is_slice]
    played = way(rtp.renumbered(packets), parameter_sets=tuple(source.pictures[0][:2]))
    assert played.matches(source) == [None] * (GOP - 5) + list(range(GOP, len(source.frames)))
    assert [frame.inherits_damage for frame in played.details] == [match is None for match in played.matches(source)]


@pytest.mark.parametrize("way", [rtp.play, rtp.play_capture])
def test_joining_intra_refresh_with_no_keyframe(way):
    source = clip("refresh", 5 * GOP)
    played = way([p for p in send(source) if p.picture >= 5])
    assert len(played.frames) == 4 * GOP
    assert played.matches(source)[-2 * GOP :] == list(range(3 * GOP, 5 * GOP))
    assert played.details[0].inherits_damage and not played.details[-1].inherits_damage


@pytest.mark.parametrize("way", [rtp.play, rtp.play_capture])
def test_joining_an_open_gop(way):
    source = clip("open gop")
    played = way([p for p in send(source) if p.picture >= 5])
    leading = len(played.frames) - (len(source.frames) - GOP)
    assert played.matches(source)[leading:] == list(range(GOP, len(source.frames)))
    assert 0 <= leading <= 2 and all(frame.inherits_damage for frame in played.details[:leading])


def interleaved(nal):
    if len(nal) < 100:
        return [b"\x79\0\1" + aggregate([nal])[1:]]
    first, *rest = fragments(nal, 40)
    return [bytes([first[0] + 1, first[1]]) + b"\0\1" + first[2:], *rest]


FOREIGN = {
    "SRTP": (each_nal(lambda nal: [noise(nal, len(nal) + 10)]), 96),
    "interleaved mode": (each_nal(interleaved), 96),
}


@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.parametrize("way", [rtp.play, rtp.play_capture])
@pytest.mark.parametrize("described", [False, True])
def test_what_cannot_be_played_is_named(name, way, described, caplog):
    pack, payload_type = FOREIGN[name]
    sets = tuple(clip().pictures[0][:2]) * described
    with pytest.raises(InputError, match=name):
        way([p.but(payload_type=payload_type) for p in send(clip(), pack)], parameter_sets=sets)
    assert way is rtp.play_capture or name in caplog.text  # a live stream has no end to wait for
