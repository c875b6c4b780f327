"""Repair of flipped bits, from the tag and from the UDP checksum."""

import numpy as np
import pytest

from receiver.codecs.coded import Span
from receiver.frame import FrameState
from receiver.packets.packet import flipped
from receiver.settings import Repair
from receiver.worker.h264.repair.search import Search, Terms, column_bits
from tests.support import rtp
from wire.datagram import word_sum
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parser import SliceParser


def hit(packets, flips, tagged=False, every=5):
    """`flips(random, bits)` gives offsets within a payload. Keyframes' parameter sets are left alone."""
    random, result = np.random.default_rng(0), []
    for index, packet in enumerate(each.but(tagged=tagged) for each in packets):
        if packet.is_slice and packet.picture and index % every == 0 and len(packet.payload) > 40:
            start = 8 * (len(packet.to_bytes()) - len(packet.payload) + 10)
            packet = packet.but(flips=tuple(start + int(bit) for bit in flips(random, 8 * len(packet.payload) - 120)))
        result.append(packet)
    return result


def one(random, bits):
    return [random.integers(bits)]


def two(random, bits):
    return random.choice(bits, 2, replace=False)


def burst(random, bits):
    start = random.integers(bits)
    return [start, *(start + at for at in range(1, 19) if random.random() < 0.5), start + 19]


def count_hit(packets):
    return sum(bool(packet.flips) for packet in packets)


@pytest.mark.parametrize("move", [1, -1, 1 << 7, -(1 << 8), 1 << 15])
def test_column_bits_are_those_that_brute_force_finds(move):
    data = np.random.default_rng(0).bytes(41)
    explains = [
        bit for bit in range(13, 320) if (word_sum(flipped(data, (bit,))) - word_sum(data) - move) % 0xFFFF == 0
    ]
    assert column_bits(data, 13, 320, move).tolist() == explains[::-1]


@pytest.mark.parametrize("size", [10_000, 201], ids=["whole", "fragments"])
def test_the_checksum_restores_single_flips_in_cabac_exactly(size):
    packets = hit(rtp.send(rtp.clip(), rtp.fitting(size)), one)
    played = rtp.play(packets, repair=Repair.SEARCH)
    played.is_exactly(rtp.clip())
    assert (played.stats.packets["repaired"], played.stats.packets["damaged"]) == (count_hit(packets), 0)
    # The checksum is no proof, so the frames do not claim to be exact.
    assert {frame.state for frame in played.details} == {FrameState.INTACT, FrameState.CONCEALED}


def test_the_checksum_restores_most_double_flips_in_cabac():
    packets = hit(rtp.send(rtp.clip()), two)
    assert rtp.play(packets, repair=Repair.SEARCH).stats.packets["repaired"] > 0.6 * count_hit(packets)


def test_a_single_flip_in_cavlc_is_nearly_always_restored():
    source = rtp.clip("small slices", x264="keyint=1")
    played = rtp.play(hit(rtp.send(source), one, every=113), repair=Repair.SEARCH)
    results = zip(played.matches(source), played.details, strict=True)
    restored = sum(match is not None for match, frame in results if frame.state != FrameState.INTACT)
    assert restored >= 0.85 * played.stats.packets["repaired"] > 10


@pytest.mark.parametrize("level", [Repair.OFF, Repair.CRC])
def test_the_checksum_is_not_searched_unless_asked(level):
    packets = hit(rtp.send(rtp.clip()), one)
    counts = rtp.play(packets, repair=level).stats.packets
    assert (counts["repaired"], counts["damaged"]) == (0, count_hit(packets))


@pytest.mark.parametrize("flips", [one, two, burst])
@pytest.mark.parametrize("size", [10_000, 301], ids=["whole", "fragments"])
def test_the_tag_restores_flips_and_bursts(flips, size):
    packets = hit(rtp.send(rtp.clip(), rtp.fitting(size)), flips, tagged=True)
    played = rtp.play(packets, checksum=False)
    played.is_exactly(rtp.clip())
    assert played.stats.packets["repaired"] == count_hit(packets)


def test_the_parser_rejects_corrections_that_satisfy_the_crc_by_chance():
    packets = hit(rtp.send(rtp.clip()), lambda random, bits: random.choice(bits, 6, replace=False), tagged=True)
    counts = rtp.play(packets, checksum=False).stats.packets
    assert (counts["repaired"], counts["damaged"]) == (0, count_hit(packets))


def test_the_search_stops_at_its_budget():
    nals = rtp.clip().pictures[0]
    sets, sent = ParameterSets(nals), nals[-1]
    header, data = sets.header(sent), flipped(sent, (8 * len(sent) // 2,))
    parser, terms = SliceParser(header.sps), Terms(None, exact=True, complete=True)
    spans = (Span(0, len(data), (word_sum(sent) - word_sum(data)) % 0xFFFF, ()),)
    for budget, expected in ((100_000, [sent]), (1, [])):
        search = Search(parser, True, budget)
        found = search.survivors(data, header, terms, spans, terms.parse(parser, data, header), share=1.0)
        assert [each.data for each in found] == expected
        assert -parser.mb_count - len(data) <= search.budget < budget


def test_the_same_input_gives_the_same_frames():
    packets = rtp.damaged(rtp.send(rtp.clip("small slices")), 3, ber=4e-4, loss=0.03)
    assert rtp.play(packets, repair=Repair.SEARCH).frames == rtp.play(packets, repair=Repair.SEARCH).frames


def test_a_tidy_encoders_flips_are_found_with_less_work():
    nals = rtp.clip("slices", size=(352, 288), x264="slices=1:qp=20").pictures
    sets, sent = ParameterSets(nals[0]), nals[1][0]
    header, spent = sets.header(sent), {False: 0, True: 0}
    parser = SliceParser(header.sps)
    for bit in range(500, 8 * len(sent), 997):
        data = flipped(sent, (bit,))
        spans = (Span(0, len(data), (word_sum(sent) - word_sum(data)) % 0xFFFF, ()),)
        for tidy in spent:
            search, terms = Search(parser, True, 10**7), Terms(None, exact=True, complete=True, tidy=tidy)
            found = search.survivors(data, header, terms, spans, terms.parse(parser, data, header), share=1.0)
            assert [each.data for each in found] == [sent]
            spent[tidy] += 10**7 - search.budget
    assert 0 < spent[True] < spent[False] / 2
