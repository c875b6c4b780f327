import functools
import os
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest

from tests.support.h264 import joined, pictures, read_stream, slices, stream_names
from tests.support.peers import ROOT
from tests.support.video import annex_b, decode, encode, luma, moving_clip
from wire.bits import BitWriter
from wire.errors import UnsupportedError
from wire.h264.macroblocks.cavlc_tables import code_tables
from wire.h264.macroblocks.kinds import Kind, Reason
from wire.h264.macroblocks.layout import TOTALS
from wire.h264.nal import escape
from wire.h264.parser import SliceParser
from wire.h264.slice_writer import write_slice_header
from wire.h264.synthetic import skip_slice

RICH = "partitions=all:ref=3:subme=7:mixed-refs=1"
SETTINGS = {
    "baseline": ("baseline", f"qp=20:{RICH}"),
    "cabac": ("high", f"crf=20:{RICH}:weightp=2"),
    "cavlc 8x8": ("high", f"crf=18:{RICH}:cabac=0:slice-max-size=400"),
    "b cabac": ("high", f"crf=16:{RICH}:bframes=3:b-adapt=0:direct=temporal:slices=3"),
    "b cavlc": ("main", f"qp=18:{RICH}:bframes=2:b-adapt=0:cabac=0"),
    "pcm cabac": ("high", "qp=1:subme=9:psy=0:cqm=jvt"),
    "pcm cavlc": ("high", "qp=1:subme=9:psy=0:cabac=0"),
    "coarse": ("main", "qp=48:intra-refresh=1:constrained-intra=1"),
    "lossless": ("high444", "qp=0"),
}


@functools.cache
def encoded(name):
    frames = moving_clip(9)
    if "pcm" in name:
        for seed, frame in enumerate(frames):
            frame[32:64, 48:96] = np.random.default_rng(seed).integers(0, 256, (32, 48))
    return encode(frames, *SETTINGS[name])[0]


def coded_slices(name):
    found = list(slices(joined(encoded(name))))
    return SliceParser(found[0][1].sps), found


def flipped(nal, bits):
    data = bytearray(nal)
    for bit in bits:
        if bit >= 0:
            data[bit >> 3] ^= 0x80 >> (bit & 7)
    return bytes(data)


def assert_all_valid(nals):
    """Returns how many pictures were of a kind that the parser reads."""
    checked, parser = 0, None
    for picture in pictures(nals):
        sps = picture[0][1].sps
        if SliceParser.supports(sps, picture[0][1]):
            parser = parser if parser and parser.mb_count == sps.mb_count else SliceParser(sps)
            covered = []
            for nal, header in picture:
                verdict = parser.parse(nal, header)
                assert verdict.valid, verdict
                covered += parser.order(header)[: verdict.count].tolist()
            assert sorted(covered) == list(range(sps.mb_count))
            checked += 1
    return checked


def test_code_tables_are_prefix_free_and_nearly_full():
    for table in code_tables():
        assert not any(a != b and b.startswith(a) for a in table for b in table)
        assert Fraction(31, 32) <= sum(Fraction(1, 2 ** len(code)) for code in table) <= 1


@pytest.mark.parametrize("name", stream_names("streams/conformance"))
def test_conformance_streams_are_valid(name):
    assert assert_all_valid(read_stream(name)) or "HCAMFF1" in name or "HCAFF1" in name


@pytest.mark.parametrize("name", SETTINGS)
def test_x264_streams_are_valid(name):
    assert assert_all_valid(joined(encoded(name))) == 9


@pytest.mark.parametrize("name", ["pcm cabac", "pcm cavlc"])
def test_pcm_is_recognized(name):
    parser, found = coded_slices(name)
    parser.parse(*found[0])
    assert (parser.macroblocks["kind"].reshape(9, 11)[2:4, 3:6] == Kind.PCM).all()


def test_other_formats_are_refused():
    nal, header = next(slices(encode(moving_clip(1), "high444", pixel_format="yuv444p")[0][0]))
    with pytest.raises(UnsupportedError):
        SliceParser(header.sps).parse(nal, header)


@pytest.mark.parametrize("name", ["baseline", "cabac", "cavlc 8x8"])
def test_vectors_and_qps_are_libavcodecs(name):
    decoder = av.CodecContext.create("h264", "r")
    decoder.thread_count, decoder.options = 1, {"flags2": "+export_mvs", "export_side_data": "venc_params"}
    frames = [frame for nals in encoded(name) for frame in decoder.decode(av.Packet(annex_b([nals])))]
    parser, moving = coded_slices(name)[0], 0
    for frame, picture in zip(frames, pictures(joined(encoded(name))), strict=True):
        for nal, header in picture:
            parser.parse(nal, header)
        assert np.array_equal(frame.side_data["VIDEO_ENC_PARAMS"].qp_map().ravel(), parser.macroblocks["qp"])
        exported = frame.side_data.get("MOTION_VECTORS") or []
        assert sum(each.w * each.h for each in exported) == 64 * np.count_nonzero(parser.references >= 0)
        for each in exported:
            x, y = each.dst_x - each.w // 2, each.dst_y - each.h // 2
            vector = parser.vectors[y // 16 * 11 + x // 16, y % 16 // 4, x % 16 // 4]
            assert vector.tolist() == [each.motion_x, each.motion_y]
            moving += vector.any()
    assert moving > 500


@pytest.mark.parametrize("name", SETTINGS)
def test_every_cut_is_valid(name):
    parser, found = coded_slices(name)
    checker = SliceParser(found[0][1].sps)
    for nal, header in found:
        for count in range(1, parser.parse(nal, header).count + 1):
            assert checker.parse(parser.cut(count), header)[:2] == (True, count)


@pytest.mark.parametrize("profile", ["baseline", "high"])
@pytest.mark.parametrize("count", [1, 17, 40, 98])
def test_cut_keeps_the_pixels(profile, count):
    coded, _ = encode(moving_clip(2), profile, "qp=32:no-deblock=1")
    nal, header = list(slices(joined(coded)))[1]
    parser, pps = SliceParser(header.sps), header.pps
    parser.parse(nal, header)
    before, whole = map(luma, decode(coded))
    cut = luma(decode([coded[0], [parser.cut(count), skip_slice(header, pps, count)]])[1])
    kept = (np.arange(99) < count).reshape(9, 11).repeat(16, 0).repeat(16, 1)
    assert np.array_equal(cut, np.where(kept, whole, before))


@pytest.mark.parametrize("name", ["baseline", "cabac", "coarse", "b cavlc"])
def test_a_missing_tail_keeps_the_whole_macroblocks(name):
    parser, found = coded_slices(name)
    for nal, header in found[:4]:
        parser.parse(nal, header)
        ends = parser.escaped_bits(parser.macroblocks["end_bit"])
        for size in range((header.data_bit + 7) // 8, len(nal), 1 + len(nal) // 150):
            verdict = parser.parse(nal[:size], header, complete=False)
            assert verdict[:2] == (True, np.count_nonzero(ends <= 8 * size))
            assert not parser.parse(nal[:size], header, max_count=99, exact=True).valid
        assert parser.parse(nal, header, complete=False)[:2] == (True, 99)


@pytest.mark.parametrize("name", ["baseline", "cabac"])
def test_length_checks(name):
    parser, found = coded_slices(name)
    nal, header = found[0]
    assert parser.parse(nal, header, max_count=50)[1::2] == (50, Reason.TOO_LONG)
    half = parser.cut(50)
    assert parser.parse(half, header, max_count=50, exact=True).valid
    assert parser.parse(half, header, max_count=51, exact=True)[1::2] == (50, Reason.TOO_SHORT)
    assert parser.parse(nal + b"\0\0\3\0\0\3", header).valid
    assert not parser.parse(nal + b"\x80", header).valid
    assert parser.parse(nal[:300] + b"\0\0\1" + nal[303:], header).bit <= 8 * 302


def test_an_intact_slice_teaches_a_loose_ending():
    parser, found = coded_slices("cabac")
    nal, header = found[1]
    assert not parser.parse(nal[:-30], header, intact=True).valid and parser.strict
    assert parser.parse(nal + b"\x80", header).reason == Reason.TRAILING_DATA
    assert parser.parse(nal + b"\x80", header, intact=True).valid
    assert parser.parse(nal + b"\x80", header).valid


@pytest.mark.parametrize(
    ("elements", "reason"),
    [
        ([0, 0, 0, 0, 0], Reason.NONE),
        ([100], Reason.SKIP_RUN),
        ([0, 31], Reason.MB_TYPE),
        ([0, 3, 4], Reason.MB_TYPE),
        ([0, 6, 0, 0], Reason.INTRA_MODE),  # vertical, in the top row
        ([0, 8, 1, 0], Reason.INTRA_MODE),  # horizontal chroma, in the first column
        ([0, 0, 0, 4100, 0], Reason.MOTION_VECTOR),
        ([0, 0, 0, 0, 48], Reason.CODED_BLOCK_PATTERN),
        ([0, 0, 0, 0, 1, 51], Reason.QP_DELTA),
        ([0, 0, 0, 0, 2, 0, "0" * 15 + "1"], Reason.INVALID_CODE),
        ([0, 0, 0, 0, 2, 0, "001", "00", "0011", "00001"], Reason.COEFFICIENT_COUNT),  # a run of 8 in 7 zeros
        ([0, 0, 0, 0, 2, 0, "000101", "0" * 15 + "1", "1" * 12, "1", "111"], Reason.LEVEL),
        ([0, 30, "1" * 3100], Reason.ALIGNMENT),
        ([0, 0, 0], Reason.OVERRUN),
    ],
)
def test_each_check(elements, reason):
    parser, nal, header = slice_of(elements)
    assert parser.parse(nal, header)[1::2] == (int(not reason), reason)


def slice_of(elements):
    parser, found = coded_slices("baseline")
    header, writer = replace(found[1][1], num_ref_idx_l0_active_minus1=0), BitWriter()
    write_slice_header(writer, header)
    header = replace(header, data_bit=writer.position)
    for element in elements:
        writer.ue(element) if isinstance(element, int) else writer.u(len(element), int(element, 2))
    writer.trailing_bits()
    return parser, escape(writer.to_bytes()), header


WITH_AN_EMPTY_BLOCK = [0, 0, 0, 0, 2, 0, "1111"]


def test_an_empty_block_is_a_fault_only_on_request():
    parser, nal, header = slice_of(WITH_AN_EMPTY_BLOCK)
    assert parser.parse(nal, header).valid
    assert parser.parse(nal, header, tidy=True).reason == Reason.EMPTY_BLOCK


def test_an_encoder_counts_as_tidy_once_it_has_shown_it_and_until_it_does_not():
    _, untidy, untidy_header = slice_of(WITH_AN_EMPTY_BLOCK)
    parser, (nal, header) = SliceParser(untidy_header.sps), coded_slices("baseline")[1][0]
    assert not parser.encoder_is_tidy
    for _ in range(100):
        parser.learn(parser.parse(nal, header))
    assert parser.encoder_is_tidy
    parser.learn(parser.parse(untidy, untidy_header))
    assert not parser.encoder_is_tidy


def assert_trials_equal_fresh_parses(parser, nal, header, candidates, **terms):
    fresh = SliceParser(header.sps)
    parser.parse(nal, header, **terms)
    results = parser.macroblocks.tobytes()
    trials = parser.try_flips(candidates).trials
    assert parser.macroblocks.tobytes() == results
    for bits, trial in zip(candidates, trials, strict=True):
        verdict = fresh.parse(flipped(nal, bits), header, **terms)
        assert (trial["valid"], trial["count"], trial["reason"]) == (verdict.valid, verdict.count, verdict.reason)
        assert abs(trial["bit"] - verdict.bit) <= 16  # a trial's offset goes by the unflipped bytes' escaping
        parsed = fresh.macroblocks[fresh.parsed(verdict.count)]
        sums = parsed["level_sum"], parsed["mvd_sum"], abs(parsed["qp_delta"]), parsed["empty_blocks"]
        assert [trial[name] for name in TOTALS] == [each.sum() for each in sums]
    return trials


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("complete", [True, False])
def test_resuming_equals_a_fresh_parse(name, complete):
    parser, found = coded_slices(name)
    chance = np.random.default_rng(3)
    for nal, header in found[:5]:
        candidates = chance.integers(header.data_bit, 8 * len(nal), (40, 2))
        candidates[::2, 1] = -1
        candidates[-16:, 0] = np.arange(8 * len(nal) - 16, 8 * len(nal))
        for damage in candidates[[1, -8]]:
            trials = assert_trials_equal_fresh_parses(
                parser, flipped(nal, damage), header, candidates, complete=complete
            )
            assert trials["valid"][(candidates == damage).all(axis=1)].all()


def test_flips_that_make_or_break_escaping():
    frame = moving_clip(1)[0]
    header = list(slices(joined(encode([frame, frame], "baseline")[0])))[1][1]
    chance, writer = np.random.default_rng(4), BitWriter()
    write_slice_header(writer, header)
    for _ in range(4):
        writer.ue(0)
        writer.ue(30)  # I_PCM
        writer.u(-writer.position % 8, 0)
        writer.u(3072, int.from_bytes(bytes(chance.choice([0, 0, 1, 2, 3, 4, 128], 384).tolist())))
    writer.trailing_bits()
    nal, parser = escape(writer.to_bytes()), SliceParser(header.sps)
    candidates = np.arange(8 * 350, 8 * 480).reshape(-1, 1)
    assert len(set(assert_trials_equal_fresh_parses(parser, nal, header, candidates)["reason"])) > 2
    for bit in candidates[::7]:
        trials = assert_trials_equal_fresh_parses(
            parser, flipped(nal, bit), header, np.array([bit + 9, bit, bit + 3200])
        )
        assert trials["valid"][1]


def test_search_is_bounded_and_resumes():
    parser, found = coded_slices("cabac")
    nal, header = found[0]
    bit = 8 * len(nal) - 400
    parser.parse(flipped(nal, [bit]), header)
    candidates = np.arange(bit - 20, bit + 20).reshape(-1, 1)
    trials, spent = parser.try_flips(candidates, stop_after=1)
    assert trials["valid"][-1] and not trials["valid"][:-1].any()
    assert spent < (10 + 60) * len(trials) < len(nal) * len(trials) / 2  # macroblocks and bytes from the flip on
    assert 1 <= len(parser.try_flips(candidates, budget=6).trials) <= 6
    assert parser.try_flips(np.array([[9]])).trials["reason"] == Reason.HEADER


def parse_junk():
    chance = np.random.default_rng(5)
    for name in SETTINGS:
        parser, found = coded_slices(name)
        checker = SliceParser(found[0][1].sps)
        for round_number in range(900):
            nal, header = found[round_number % len(found)]
            junk = [
                flipped(nal, chance.integers(header.data_bit, 8 * len(nal), 3)),
                nal[: chance.integers(len(nal))] + chance.bytes(chance.integers(300)),
                nal[: chance.integers(len(nal))] + bytes(chance.choice([0, 3, 255, 255], 300).tolist()),
                nal[: chance.integers(12)],
            ][chance.integers(4)]
            parser.strict = checker.strict = bool(chance.integers(2))
            bound = int(chance.integers(-1, 200))
            verdict = parser.parse(junk, header, max_count=bound, complete=bool(chance.integers(2)))
            assert 0 <= verdict.count <= max(bound, 0) and 0 <= verdict.bit <= 8 * len(junk)
            parser.try_flips(chance.integers(-9, 8 * len(junk) + 99, (4, 3)))
            if verdict.count:
                assert checker.parse(parser.cut(verdict.count), header)[:2] == (True, verdict.count)


def test_junk_stays_inside_the_arrays():
    script = f"import runpy; runpy.run_path({__file__!r})['parse_junk']()"
    environment = os.environ | {"RTPMEND_BOUNDSCHECK": "1"}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, check=True, timeout=600)
