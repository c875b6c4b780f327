import contextlib
import random
import re
import subprocess
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.h264 import joined, pictures, read_stream, slices, stream_names
from tests.support.peers import program, shared
from tests.support.video import annex_b, decode, encode, moving_clip
from wire.bits import BitReader, BitWriter
from wire.errors import MalformedError, UnsupportedError
from wire.h264.nal import escape, split_annex_b, unescape
from wire.h264.poc import PictureOrder
from wire.h264.pps import edit_pps, parse_pps, write_pps
from wire.h264.slice_header import parse_slice_header
from wire.h264.slice_writer import replace_slice_header
from wire.h264.sps import parse_sps

STREAMS = stream_names("streams/conformance") + stream_names("streams/fmo")


@given(st.lists(st.integers(-(2**31) + 1, 2**31 - 1)))
def test_codes_round_trip(values):
    writer = BitWriter()
    for value in values:
        writer.se(value)
        writer.ue(abs(value))
    writer.trailing_bits()
    reader = BitReader(writer.to_bytes())
    assert [(reader.se("a"), reader.ue("b")) for _ in values] == [(value, abs(value)) for value in values]
    assert not reader.more_rbsp_data()


@given(st.lists(st.sampled_from([0, 0, 0, 1, 2, 3, 4])).map(bytes))
def test_escaping_hides_start_codes(rbsp):
    assert unescape(escape(rbsp)) == rbsp
    assert not re.search(b"\0\0[\0-\2]", escape(rbsp))


def test_annex_b_padding_is_dropped():
    assert split_annex_b(b"junk\0\0\0\1ab\0\0\0\0\1\0\0\1c") == [b"ab", b"c"]


@pytest.mark.parametrize("name", STREAMS)
def test_headers_are_written_back_exactly(name):
    for nal, header in slices(read_stream(name)):
        assert replace_slice_header(nal, header) == nal
        assert write_pps(header.pps)[1:] == header.pps.nal[1:]


@pytest.mark.parametrize("name", STREAMS)
def test_references_that_are_known_are_those_that_would_be_read(name):
    known_by_sets = {}
    for nal, header in slices(read_stream(name)):
        sps, pps = header.sps, header.pps
        known = known_by_sets.setdefault((sps.nal, pps.nal), {})
        again = parse_slice_header(nal, {sps.seq_parameter_set_id: sps}, {pps.pic_parameter_set_id: pps}, known)
        assert (again, again.data_bit) == (header, header.data_bit)


@pytest.mark.parametrize("name", stream_names("streams/conformance"))
def test_picture_order_is_libavcodecs(name):
    coded = pictures(read_stream(name))[:120]
    order, period, keys = PictureOrder(), 0, []
    decoder, shown = av.CodecContext.create("h264", "r"), []
    decoder.options = {"strict": "strict"}
    for index, picture in enumerate(coded):
        header = picture[0][1]
        period += header.idr or header.has_mmco5
        keys.append((period, order.count(header)))
        sets = {unit: None for _, each in picture for unit in (each.sps.nal, each.pps.nal)}
        packet = av.Packet(annex_b([[*sets, *(nal for nal, _ in picture)]]))
        packet.pts = index
        shown += [frame.pts for frame in decoder.decode(packet)]
    shown += [frame.pts for frame in decoder.decode(None)]
    assert len(shown) >= len(coded) // 2
    assert shown == sorted(shown, key=keys.__getitem__)


@pytest.mark.parametrize("name", ["HCAFF1_HHI.264", "MR1_BT_A.h264", "FRExt_MMCO4_Sony_B.264"])
def test_fields_are_those_that_ffmpeg_traces(name):
    path = shared(f"streams/conformance/{name}")
    command = [program("ffmpeg"), "-f", "h264", "-i", path, "-c", "copy", "-bsf:v", "trace_headers", "-f", "null", "-"]
    traces = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split("Slice Header")[1:]
    for trace, (_, header) in zip(traces, slices(split_annex_b(path.read_bytes())), strict=True):
        own_lines = "nal_ref_idc".join(trace.split("nal_ref_idc")[:2])
        fields = dict(re.findall(r"(\w+) +[01]+ = (-?\d+)", own_lines))
        compared = {name: int(value) for name, value in fields.items() if hasattr(header, name)}
        assert "slice_qp_delta" in compared
        assert compared == {name: getattr(header, name) for name in compared}


@pytest.mark.parametrize(
    ("profile", "pixel_format", "x264"),
    [("high", "yuv420p", "interlaced=1"), ("high444", "yuv444p", "cqm=jvt"), ("high422", "yuv422p10le", "qp=20")],
)
def test_sps_describes_the_video(profile, pixel_format, x264):
    encoded, _ = encode(moving_clip(1, 100, 68), profile, f"fullrange=on:sar=4/3:{x264}", pixel_format)
    sps = parse_sps(encoded[0][0])
    assert (sps.width, sps.height, sps.frame_rate, sps.full_range) == (100, 68, 30, True)
    assert (sps.vui.sample_aspect_ratio, sps.max_num_reorder_frames) == (Fraction(4, 3), 0)
    assert sps.bit_depth_luma_minus8 == (2 if "10" in pixel_format else 0)


def test_sps_with_a_truncated_vui_is_kept():
    whole = encode(moving_clip(1))[0][0][0]
    sps = parse_sps(whole[:-3])
    assert (sps.mb_count, sps.frame_rate, sps.max_num_reorder_frames) == (99, 30, None)


@pytest.mark.parametrize("profile", ["baseline", "high"])
def test_edited_headers_decode_the_same(profile):
    encoded, _ = encode(moving_clip(5), profile)
    edited = []
    for nal, header in slices(joined(encoded)):
        pps = edit_pps(header.pps, pic_parameter_set_id=77, pic_init_qp_minus26=9)
        moved = replace(header, pps=pps, slice_qp_delta=header.qp - 35)
        edited.append([header.sps.nal, pps.nal, replace_slice_header(nal, moved)])
    assert np.array_equal(decode(edited), decode(encoded))


def test_damaged_headers_raise_only_input_errors():
    chance = random.Random(1)
    nals = joined(encode(moving_clip(8), x264="bframes=2:ref=3:weightp=2:cqm=jvt:interlaced=1")[0])
    sps_by_id = {0: parse_sps(nals[0])}
    pps_by_id = {0: parse_pps(nals[1], sps_by_id)}

    def damaged(nal):
        data = bytearray(nal[: chance.choice([chance.randrange(1, 30), 200])])
        for _ in range(chance.randrange(3)):
            data[chance.randrange(min(len(data), 12))] ^= chance.randrange(256)
        return bytes(data)

    accepted = 0
    for _ in range(8000):
        with contextlib.suppress(MalformedError, UnsupportedError):
            sequences = chance.choice([sps_by_id, sps_by_id, None]) or {0: parse_sps(damaged(nals[0]))}
            sets = chance.choice([pps_by_id, None]) or {0: parse_pps(damaged(nals[1]), sequences)}
            header = parse_slice_header(damaged(chance.choice(nals[3:])), sequences, sets)
            PictureOrder().count(header)
            assert header.first_mb_in_slice < header.sps.mb_count
            assert header.sps.width > 0 and header.qp <= 51
            accepted += 1
    assert 500 < accepted < 7000
