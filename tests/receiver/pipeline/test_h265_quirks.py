"""Undamaged H.265 from senders that bend the rules. Every picture must reach the decoder just as it was encoded."""

import math

import pytest

from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.receiver.pipeline.test_quirks import CODE, HEADERS, ORDERS, RESTARTS, TRAFFIC, byte_stream, named, restarted
from tests.support import h265, rtp
from tests.support.h265 import aggregate, clip, fitting, fragments, is_set, kind_of, send
from tests.support.rtp import END, GOP, START, each_nal
from wire.errors import InputError

AUD, FILLER, SUFFIX_SEI = b"\x46\x01\x50", b"\x4c\x01" + b"\xff" * 30 + b"\x80", b"\x50\x01\x05\x01\x07\x80"


def assembled(packets, **settings):
    intake = Intake(PipelineSettings(**settings), Stats(), live=True)
    pictures = []
    for datagram in rtp.datagrams(packets):
        pictures += intake.advance(datagram.arrival) + intake.push(datagram)
    return pictures + intake.advance(math.inf)


def arrives_whole(packets, source, start=0, **settings):
    pictures = assembled(packets, **settings)
    slices = [[each.data.rstrip(b"\0") for each in picture.coded.slices] for picture in pictures]
    assert slices == [[nal for nal in nals if kind_of(nal) < 32] for nals in source.pictures[start:]]
    assert {(picture.format.codec, picture.loss.pictures) for picture in pictures} == {("hevc", 0)}
    return pictures


@named(HEADERS)
@pytest.mark.parametrize("kind", ["slices", "pyramid", "all intra"])
def test_headers(quirk, kind):
    arrives_whole([quirk(packet) for packet in send(clip(kind))], clip(kind))


@named(RESTARTS)
@pytest.mark.parametrize("kind", ["slices", "b"])
def test_restarts(quirk, kind):
    packets = send(clip(kind), fitting(1200))
    for picture in (GOP, 19, 30):
        packets = restarted(packets, picture, *quirk)
    arrives_whole(packets, clip(kind))


@named(ORDERS)
def test_order_of_arrival(quirk):
    arrives_whole(quirk(send(clip())), clip())


@named(TRAFFIC)
def test_other_traffic_on_the_port(quirk):
    arrives_whole([each for n, packet in enumerate(send(clip())) for each in (quirk(packet, n), packet)], clip())


def flagged(change):
    return each_nal(lambda nal: [each[:2] + bytes([change(each[2])]) + each[3:] for each in fragments(nal, 60)])


def with_empty_fragments(nal):
    def empty(flags):
        return b"\x62" + nal[1:2] + bytes([kind_of(nal) | flags])

    middle = [piece for each in fragments(nal, 80) for piece in (empty(0) + each[3:], empty(0))]
    return [empty(START), *middle, empty(END)]


def with_other_types(nal):
    first, *rest = fragments(nal, 60)
    return [first] + [b"\x62\x01" + bytes([each[2] & END | 1]) + each[3:] for each in rest]


def in_paci(payload):
    return b"\x64" + payload[1:2] + bytes([payload[0], 0x38]) + b"\1\2\3" + payload[2:]


PAYLOADS = {
    "fragments of one byte": each_nal(lambda nal: fragments(nal, 1)),
    "whole units as fragments": each_nal(lambda nal: fragments(nal, 60_000)),
    "empty fragments": each_nal(with_empty_fragments),
    "no start bit": flagged(lambda flags: flags & ~START),
    "no end bit": flagged(lambda flags: flags & ~END),
    "start bit on every fragment": flagged(lambda flags: flags | START),
    "end bit on every fragment": flagged(lambda flags: flags | END),
    "type that varies among fragments": each_nal(with_other_types),
    "aggregates of one": each_nal(lambda nal: [aggregate([nal])]),
    "aggregates with empty units": lambda nals: [aggregate([b"", *nals[:1], b"", *nals[1:], b""])],
    "empty aggregates": lambda nals: [b"\x60\x01", *nals, b"\x60\x01\0\0"],
    "padded aggregates": lambda nals: [aggregate(nals) + bytes(len(nals[-1]) % 7)],
    "aggregates that start with a delimiter": lambda nals: [aggregate([AUD, *nals])],
    "aggregates in aggregates": lambda nals: [aggregate([aggregate(nals)])],
    "aggregates in fragments": lambda nals: fragments(aggregate(nals), 90),
    "start codes in aggregates": lambda nals: [aggregate([CODE + nal for nal in nals])],
    "start code before each unit": each_nal(lambda nal: [CODE + nal]),
    "short start code before each unit": each_nal(lambda nal: [CODE[1:] + nal]),
    "start code after each unit": each_nal(lambda nal: [nal + CODE]),
    "start code before each fragment": each_nal(lambda nal: [CODE + each for each in fragments(nal, 90)]),
    "byte stream in one packet": lambda nals: [byte_stream(nals)],
    "byte stream in fragments": lambda nals: fragments(byte_stream(nals), 97),
    "byte stream behind a delimiter": lambda nals: fragments(AUD + byte_stream(nals), 90),
    "start code in the first fragment": each_nal(lambda nal: fragments(nal[:2] + CODE + nal, 90)),
    "trailing zeros": each_nal(lambda nal: fitting(200)([nal + bytes(len(nal) % 9)])),
    "delimiters last": lambda nals: [*nals, AUD],
    "filler and suffix SEI": each_nal(lambda nal: [nal, FILLER, SUFFIX_SEI]),
    "end of sequence before keyframes": lambda nals: [b"\x48\x01", b"\x4a\x01"] * is_set(nals[0]) + nals,
    "unknown types": each_nal(lambda nal: [nal, bytes([2 * (12, 23, 41, 47, 62, 63)[len(nal) % 6], 1]) + b"?" * 20]),
    "other layers": each_nal(lambda nal: [nal, nal[:1] + bytes([nal[1] | 8]) + nal[2:-1] + b"?"]),
    "broken SEI": lambda nals: [b"\x4e\x01\x05\xff\xff???", *nals],
    "PACI": lambda nals: [in_paci(each) for each in fitting(90)(nals)],
    "sets twice": each_nal(lambda nal: [nal] * (1 + is_set(nal))),
    "sets backwards": lambda nals: nals[2::-1] + nals[3:] if is_set(nals[0]) else nals,
    "no VPS": lambda nals: [nal for nal in nals if kind_of(nal) != 32],
    "sets after their picture": lambda nals: sorted(nals, key=is_set),
    "sets before every slice": each_nal(lambda nal: [*clip().pictures[0][:3], nal]),
    "slices twice": each_nal(lambda nal: [nal, nal]),
}


@named(PAYLOADS)
def test_payloads(quirk):
    pictures = arrives_whole(send(clip(), quirk), clip())
    assert all(picture.coded.is_whole and not picture.loss.at_most for picture in pictures[1:-1])


@pytest.mark.parametrize("kind", h265.KINDS)
def test_kinds_of_stream(kind):
    played = rtp.play(send(clip(kind)))
    played.is_exactly(clip(kind))
    assert {(each.state, each.inherits_damage, each.codec) for each in played.details} == {("intact", False, "hevc")}


@pytest.mark.parametrize("kind", ["slices", "pyramid"])
@pytest.mark.parametrize("skipped", [1, 11, 14])
def test_joining_starts_at_the_next_sets(kind, skipped):
    arrives_whole(send(clip(kind), fitting(100))[3 + skipped :], clip(kind), start=GOP)


def test_joining_with_sets_from_an_sdp_shows_every_picture():
    source = clip()
    packets = [p for p in send(source) if p.picture >= 5 and p.is_slice]
    played = rtp.play_capture(rtp.renumbered(packets), parameter_sets=tuple(source.pictures[0][:3]))
    assert played.matches(source) == [None] * (GOP - 5) + list(range(GOP, len(source.frames)))
    assert [frame.inherits_damage for frame in played.details] == [match is None for match in played.matches(source)]


def test_joining_at_a_cra_picture_leaves_its_leading_pictures_out():
    source = clip("open gop")
    played = rtp.play([p for p in send(source) if p.picture >= 5])
    played.is_exactly(source, start=GOP)
    assert not any(frame.inherits_damage for frame in played.details)


@pytest.mark.parametrize("way", [rtp.play, rtp.play_capture])
def test_a_source_that_changes_its_codec_size_and_depth(way, caplog):
    parts = [clip("pyramid", 20), rtp.clip("b", 20), clip("slices", 20, (104, 72), pixel_format="yuv420p10le")]
    packets = []
    for index, part in enumerate(parts):
        sent = rtp.send(part) if index == 1 else send(part)
        packets += [p.but(picture=p.picture + 20 * index, timestamp=p.timestamp + 60_000 * index) for p in sent]
    played = way(rtp.renumbered(packets), repair="search")
    played.is_exactly(sum(parts[1:], parts[0]))
    assert [frame.codec for frame in played.details] == ["hevc"] * 20 + ["h264"] * 20 + ["hevc"] * 20
    assert caplog.text.count("--repair search is only for H.264") == 1


def test_a_byte_stream_that_starts_midway_and_changes_its_codec():
    intake = Intake(PipelineSettings(), Stats(), live=False)
    nals = [nal for nals in clip("layers").pictures[3:] + rtp.clip().pictures + clip("hashes").pictures for nal in nals]
    pictures = [picture for nal in nals for picture in intake.push_nal(nal)] + intake.advance(math.inf)
    assert [picture.format.codec for picture in pictures] == ["hevc"] * (38 - GOP) + ["h264"] * 38 + ["hevc"] * 38


@pytest.mark.parametrize(
    "pack",
    [
        each_nal(lambda nal: [nal[:2] + b"\0\7" + nal[2:]]),
        lambda nals: [b"\x60\x01\0\7" + aggregate(nals[:1])[2:] + b"\0"],
    ],
    ids=["single", "aggregated"],
)
def test_decoding_order_numbers_are_refused_by_name(pack):
    with pytest.raises(InputError, match="DONL"):
        rtp.play_capture(send(clip(), pack))
