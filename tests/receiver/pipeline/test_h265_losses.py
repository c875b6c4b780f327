"""In H.265 too, there is one frame for each picture sent, and a trusted frame is bit-exact."""

from dataclasses import replace

import pytest

from tests.support import h265, rtp
from tests.support.copies import without
from tests.support.rtp import GOP
from tools.soak import trust
from wire.bits import escape, unescape
from wire.h265.parameter_sets import ParameterSets
from wire.h265.slice_writer import write_slice_header

COUNT = 4 * GOP + 1
LOSSES = {
    "the second picture": [1],
    "a keyframe and its neighbours": [GOP - 1, GOP, GOP + 1],
    "a whole group's worth, so that the order counts line up": range(5, 5 + GOP),
    "every other picture": range(9, 30, 2),
}


def trusted(played):
    return {each.index for each in played.details if each.state == "intact" and not each.inherits_damage}


@pytest.mark.parametrize("lost", LOSSES.values(), ids=list(LOSSES))
@pytest.mark.parametrize("kind", ["references", "pyramid"])
def test_lost_pictures(kind, lost):
    source = h265.clip(kind, COUNT)
    played = rtp.play(without(h265.send(source), *lost))
    made_up = {frame.index for frame in played.details if frame.state in ("lost", "frozen")}
    assert (len(played.frames), made_up) == (COUNT, {source.shown[picture] for picture in lost})
    assert all(played.frames[index] == source.frames[index] for index in trusted(played))
    assert trusted(played) >= set(range(3 * GOP, COUNT))


@pytest.mark.parametrize("lost", [2 * GOP - 4, 2 * GOP - 6])
def test_a_lost_picture_shortly_before_leading_pictures_has_its_frame(lost):
    source = h265.clip("leading")
    played = rtp.play(without(h265.send(source), source.shown.index(lost)))
    assert played.frames[2 * GOP - 3 :] == source.frames[2 * GOP - 3 :]


def test_a_lost_picture_of_the_top_layer_harms_no_other():
    source = h265.clip("layers")
    lost = next(at for at in range(GOP + 5, 2 * GOP) if source.pictures[at][0][1] > 1)
    assert trusted(rtp.play(without(h265.send(source), lost))) == set(range(38)) - {source.shown[lost]}


@pytest.mark.parametrize("index", range(len(trust.HARMS)))
def test_a_sample_of_the_sweep(index):
    encoder = ("H.265, short count", "H.265, open groups", "H.265, slices")[index % 3]
    found, count = trust.faults(trust.trial(trust.HARMS[index], encoder, 0))
    assert not found and count


def test_damage_to_the_end_of_one_picture_and_the_start_of_the_next_hides_neither():
    found, _ = trust.faults(trust.trial(trust.flips, "H.265, short count", "x12"))
    assert not found


def test_a_picture_that_is_not_for_output_is_decoded_but_not_shown():
    source = h265.clip("one slice", GOP)
    vps, sps, pps = source.pictures[0][:3]
    flagged = pps[:2] + bytes([pps[2] | 0x10]) + pps[3:]  # output_flag_present_flag
    sets, new_pps = ParameterSets([sps, pps]), ParameterSets([sps, flagged]).pps[0]
    pictures = []
    for index, (*_, data) in enumerate(source.pictures):
        header = sets.header(data)
        start = write_slice_header(replace(header, pps=new_pps, pic_output_flag=index != 5))
        pictures.append([vps, sps, flagged] * (not index) + [escape(start + unescape(data)[header.data_offset :])])
    played = rtp.play(h265.send(source._replace(pictures=pictures)))
    assert played.frames == h265.decode(pictures) == source.frames[:5] + source.frames[6:]
