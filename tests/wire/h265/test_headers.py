"""Slice headers are written as they were read, and name the pictures that came before."""

from dataclasses import replace

import pytest

from tests.support import h264, h265
from wire.bits import BitReader, BitWriter, escape, unescape
from wire.h265 import nal
from wire.h265.long_term import LongTermPicture
from wire.h265.parameter_sets import ParameterSets
from wire.h265.poc import PictureOrder
from wire.h265.references import explicit_set, reference_set
from wire.h265.short_term import read_short_term_set
from wire.h265.slice_writer import write_slice_header


@pytest.mark.parametrize("kind", ["references", "slices", "open gop", "layers", "short count"])
def test_rewritten_headers_decode_the_same_and_name_only_pictures_that_came(kind):
    source, sets, order = h265.clip(kind), ParameterSets(), PictureOrder()
    held, rewritten = set(), []
    for data in h264.joined(source.pictures):
        sets.add(data)
        if nal.nal_type(data) in nal.SLICE_TYPES:
            header = sets.header(data)
            data = escape(write_slice_header(header) + unescape(data)[header.data_offset :])
            if header.first_slice_segment_in_pic_flag:
                count = order.count(header)
                named = set(reference_set(header, count).all)
                assert named <= held and (named or header.is_idr)
                held = named | {count}
                rewritten.append([*sets.nals])
            rewritten[-1].append(data)
    assert h265.decode(rewritten) == source.frames


def test_a_set_that_is_predicted_from_another():
    writer = BitWriter()
    writer.u(2, 0b11)  # predicted, by a negative shift
    writer.ue(0)  # of 1
    writer.u(5, 0b1_00_01)  # the first is used, the second dropped, and the model's own picture is kept
    found = read_short_term_set(BitReader(writer.to_bytes()), [explicit_set(0, used=[-2, 3])], in_slice_header=False)
    assert found == explicit_set(0, used=[-3], kept=[-1])


def test_long_term_pictures_with_and_without_their_high_bits():
    first, second, *_ = h265.clip("one slice").pictures
    sets = ParameterSets(first)
    sets.sps[0] = replace(sets.sps[0], long_term_ref_pics_present_flag=True)
    pictures = LongTermPicture(7, True, 1), LongTermPicture(9, False), LongTermPicture(3, True, 2)
    header = replace(ParameterSets(first).header(second[0]), sps=sets.sps[0], long_term_pictures=pictures)
    assert sets.header(escape(write_slice_header(header) + b"\x80")) == header
    period = header.sps.max_pic_order_cnt_lsb
    found = reference_set(header, 3 * period + 1, held=[9])
    assert (found.long_term, found.kept_long_term) == ((2 * period + 7, period + 3), (9,))


def test_tiles_are_decoded_one_after_another():
    pps = ParameterSets(h265.clip().pictures[0]).pps[0]
    tiled = replace(pps, column_boundaries=(0, 1, 3), row_boundaries=(0, 2, 3))
    assert [tiled.scan_position(address) for address in range(9)] == [0, 2, 3, 1, 4, 5, 6, 7, 8]
