"""Undamaged H.265 is decoded exactly, and again after going back to any picture."""

from dataclasses import replace

import pytest

from receiver.sandbox.messages import Trait
from receiver.worker.h265.libavcodec import MAX_HELD
from tests.support import h264, h265
from tests.support.h265_worker import ONE_LOST, Worker, coded_pictures, cut, pictures_of
from wire.bits import escape, unescape
from wire.h265.long_term import LongTermPicture
from wire.h265.parameter_sets import ParameterSets
from wire.h265.short_term import ShortTermSet
from wire.h265.slice_writer import write_slice_header
from wire.h265.synthetic.parameter_sets import decoder_sps


def _in_display_order(results):
    """Order counts go on rising, but a keyframe's leading pictures may overlap those before it."""
    groups = []
    for each in results:
        if each.reply.traits & Trait.RESETS_ORDER:
            groups.append([])
        groups[-1].append(each)
    return [each.frame.pixels for group in groups for each in sorted(group, key=lambda each: each.reply.order)]


def _with_long_term_references():
    """x265 has none, so the same slice data is made to predict from the keyframe alone."""
    clip = h265.clip("one slice", 18)
    sets = ParameterSets(clip.pictures[0])
    sps = decoder_sps(sets.sps[0])
    pictures = [[*sets.vps.values(), sps.nal, sets.pps[0].nal]] + [[] for _ in clip.pictures[1:]]
    for nals, rewritten in zip(clip.pictures, pictures, strict=True):
        header = sets.header(nals[-1])
        changed = replace(header, sps=sps, short_term_ref_pic_set=ShortTermSet())
        changed.long_term_pictures = (LongTermPicture(0, True),)
        rewritten.append(escape(write_slice_header(changed) + unescape(nals[-1])[header.data_offset :]))
    return clip._replace(pictures=pictures, frames=h265.decode(pictures))


CLIPS = {kind: lambda kind=kind: h265.clip(kind, 18) for kind in h265.KINDS} | {
    "intra refresh": lambda: h265.clip("one slice", 18, x265="intra-refresh=1"),
    "long-term": _with_long_term_references,
    "a change of size": lambda: h265.clip("one slice", 6) + h265.clip("b", 7, (72, 56)),
}


def _goes_back_exactly(pictures, ahead):
    """Before each picture, it goes ahead without it, or with half of it."""
    worker = Worker()
    results = []
    for at, picture in enumerate(pictures):
        checkpoint = worker.decoder.checkpoint()
        if at % 2:
            worker.run(cut(picture, 0.7))
        for index, later in enumerate(pictures[at + 1 : at + 1 + ahead]):
            worker.run(later, *[ONE_LOST] * (not index and not at % 2))
        assert worker.decoder.restore(checkpoint, None)
        results.append(worker.run(picture))
    assert not any(each.frame.macroblocks.any() for each in results)
    return results


@pytest.mark.parametrize("name", CLIPS)
def test_it_is_exact_after_going_back_at_every_picture(name):
    clip = CLIPS[name]()
    assert _in_display_order(_goes_back_exactly(pictures_of(clip), ahead=3)) == clip.frames


@pytest.mark.parametrize("name", ["tiles.h265", "dep_slices.h265", "wpp_ctu16.h265", "LTRPSPS_A_Qualcomm_1.bit"])
def test_other_encoders_streams_are_exact_after_going_back(name):
    pictures = coded_pictures(h264.read_stream(f"streams/h265/{name}"))[:12]
    nals = [[*each.parameter_sets, *(part.data for part in each.slices)] for each in pictures]
    assert _in_display_order(_goes_back_exactly(pictures, ahead=2)) == h265.decode(nals)


def test_checkpoints_hold_until_there_is_no_room_and_then_say_so():
    clip = h265.clip("one slice")
    pictures = pictures_of(clip)
    worker = Worker()
    checkpoints = []
    for picture in pictures:
        checkpoints.append(worker.decoder.checkpoint())
        worker.run(picture)
    oldest = next(at for at in range(1, len(pictures)) if worker.decoder.restore(checkpoints[at], None))
    assert MAX_HELD - 3 <= len(pictures) - oldest <= MAX_HELD  # a checkpoint has up to three references
    assert [each.frame.pixels for each in worker.play(pictures[oldest:])] == clip.frames[oldest:]


def test_a_long_term_reference_outlives_the_order_counts_low_bits():
    clip = _with_long_term_references()
    first, second, *_ = pictures_of(clip)
    sets = ParameterSets(first.parameter_sets)
    header = sets.header(second.slices[0].data)
    data = unescape(second.slices[0].data)[header.data_offset :]
    worker = Worker()
    worker.run(first)
    checkpoints = []  # which keep the picture whose count has the keyframe's low bits
    for order in range(1 << 14, 6 << 14, 1 << 14):
        named = LongTermPicture(0, True, delta_poc_msb_cycle_lt=order >> 16)
        changed = replace(header, slice_pic_order_cnt_lsb=order & 0xFFFF, long_term_pictures=(named,))
        slices = [second.slices[0]._replace(data=escape(write_slice_header(changed) + data))]
        assert worker.run(replace(second, slices=slices)).frame.pixels == clip.frames[1]
        checkpoints.append(worker.decoder.checkpoint())


@pytest.mark.parametrize("pixel_format", ["yuv420p10le", "yuv420p12le", "yuv422p", "yuv444p", "gray"])
def test_other_formats(pixel_format):
    clip = h265.clip("b", 5, (72, 56), pixel_format=pixel_format)
    decoded = _in_display_order(_goes_back_exactly(pictures_of(clip), ahead=2))
    assert [each[: len(clip.frames[0])] for each in decoded] == clip.frames


def test_a_new_decoder_takes_over_before_the_order_count_overflows(monkeypatch):
    monkeypatch.setattr("receiver.worker.h265.libavcodec._MAX_ORDER", 5)
    clip = h265.clip("one slice", 18)
    worker = Worker()
    codecs = set()
    for picture, frame in zip(pictures_of(clip), clip.frames, strict=True):
        assert worker.run(picture).frame.pixels == frame
        codecs.add(worker.decoder.checkpoint().sequence.codec)
    assert len(codecs) == 2


def test_only_the_slice_that_was_repaired_is_marked_so():
    picture = pictures_of(h265.clip("slices", 18))[0]
    first, second = picture.slices
    frame = Worker().run(replace(picture, slices=[first._replace(repaired=True), second])).frame
    assert frame.macroblocks.tolist() == [[1] * 6] * 2 + [[0] * 6] * 2
