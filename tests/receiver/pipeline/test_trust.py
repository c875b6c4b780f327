"""A trusted frame is bit-exact, and a frame that can be proved exact is trusted."""

import itertools

import numpy as np
import pytest

from tests.support import rtp, video
from tests.support.pcm import PcmEncoder
from tests.support.rtp import STEP, send
from tools.soak import trust
from wire.h264 import dpb
from wire.h264.parameter_sets import ParameterSets
from wire.h264.pps import edit_pps

SIZE = (64, 48)


def trusted(packets, source, count=None, **settings):
    """The places, by their timestamps, of the frames that are marked as exact, which they must be."""
    played = rtp.play(packets, **settings)
    assert len(played.frames) == (count or len(source.frames))
    marked = {
        (details.rtp_timestamp - 900_000) // STEP: pixels
        for details, pixels in zip(played.details, played.frames, strict=True)
        if details.state in ("intact", "repaired") and not details.inherits_damage
    }
    assert [place for place, pixels in marked.items() if pixels != source.frames[place]] == []
    return set(marked)


def without(packets, *pictures):
    return [packet for packet in packets if packet.picture not in pictures]


@pytest.mark.parametrize(("encoder", "harm"), list(itertools.product(trust.ENCODERS, trust.HARMS))[::2])
def test_sweep(encoder, harm):
    """Every other pair; the soak has them all."""
    found, count = trust.faults(trust.trial(harm, encoder, 0))
    assert not found and count


@pytest.mark.parametrize(("encoder", "harm"), list(zip(trust.H265_ENCODERS, itertools.cycle(trust.HARMS[::-1]))))
def test_sweep_of_h265(encoder, harm):
    found, count = trust.faults(trust.trial(harm, encoder, 0))
    assert not found and count


def test_a_loss_that_wraps_the_order_count_is_no_pause():
    assert not trust.faults(trust.trial(trust.runs_of_loss, "one B", "0 369"))[0]


def with_long_term_reference(replaced_at=()):
    encoder = PcmEncoder()
    encoder.keyframe(long_term=True)
    for at in range(1, 40):
        marking = ((dpb.CURRENT_TO_LONG, 0),) if at in replaced_at else None
        from_long_term = at in (1, 14, 30) or at - 1 in replaced_at
        encoder.inter(long_term=0 if from_long_term else None, marking=marking)
    return encoder.clip()


def test_trust_returns_with_a_picture_that_predicts_only_from_a_sound_long_term_reference():
    source = with_long_term_reference()
    assert trusted(without(send(source), 24, 25), source) == {*range(24), *range(30, 40)}


def test_but_not_if_this_sender_is_known_to_replace_that_reference():
    source = with_long_term_reference(replaced_at=(5, 24))
    assert trusted(without(send(source), 24, 25), source) == set(range(24))


def test_nor_if_the_gap_may_hide_a_keyframe():
    encoder = PcmEncoder()
    for length in (16, 20):
        encoder.keyframe(long_term=True)
        for at in range(1, length):
            encoder.inter(long_term=0 if at in (1, 6) else None)
    assert trusted(without(send(encoder.clip()), 16), encoder.clip()) == set(range(16))


def temporal_layers(count=48):
    """Even pictures predict from each other, and each odd one, a reference too, from the one before it."""
    encoder = PcmEncoder()
    encoder.keyframe()
    for at in range(1, count):
        encoder.inter(back=1 if at % 2 else 2)
    return encoder.clip()


def test_losing_a_picture_of_an_upper_layer_taints_no_other():
    source = temporal_layers()
    assert trusted(without(send(source), 21), source) == set(range(48)) - {21}


@pytest.mark.parametrize("lost", [(), (20,), (20, 22, 24)])
def test_a_relay_that_drops_a_temporal_layer_adds_no_frames(lost):
    source = temporal_layers()
    relayed = rtp.renumbered([packet for packet in send(source, rtp.fitting(100)) if packet.picture % 2 == 0])
    assert trusted(without(relayed, *lost), source, count=24) == set(range(0, min(lost, default=48), 2))


@pytest.mark.parametrize("kind", ["b", "pyramid"])
def test_a_relay_that_drops_b_pictures_adds_no_frames(kind):
    source = rtp.clip(kind, 73, SIZE, "keyint=100")
    kept = [at for at, nals in enumerate(source.pictures) if nals[-1][0] & 0x60]
    relayed = rtp.renumbered([packet for packet in send(source, rtp.fitting(30)) if packet.picture in kept])
    assert trusted(without(relayed, kept[15]), source, count=len(kept))


@pytest.mark.parametrize("kind", ["b", "pyramid"])
def test_losing_a_picture_that_is_no_reference_taints_no_other(kind):
    source = rtp.clip(kind, 60, SIZE, "keyint=100")
    lost = next(at for at in range(30, 60) if not source.pictures[at][-1][0] & 0x60)
    assert trusted(without(send(source), lost), source) == set(range(60)) - {source.shown[lost]}


@pytest.mark.parametrize("lost", ["its picture", "a slice of its picture", "a later part"])
def test_a_refresh_that_lost_any_part_proves_nothing(lost):
    source = rtp.clip("refresh", 70, x264="keyint=12")
    start = 24
    hit = start + 4 if lost == "a later part" else start
    packets = [
        p
        for p in without(send(source), 5, 17)
        if not (p.picture == hit and p.is_slice and (lost == "its picture" or p.marker))
    ]
    played = rtp.play(packets)
    marked = [frame.index for frame in played.details if frame.index > 5 and not frame.inherits_damage]
    assert marked[0] in range(start + 13, start + 25) and marked[-1] == 69


def with_new_pps_at(place, count=30):
    source = rtp.clip("one slice", count, SIZE, "keyint=100")
    pictures = [list(nals) for nals in source.pictures]
    pps = ParameterSets(pictures[0]).pps[0]
    pictures[place].insert(0, edit_pps(pps, chroma_qp_index_offset=pps.chroma_qp_index_offset + 8).nal)
    return rtp.Clip(pictures, source.shown, rtp.decode(pictures))


def test_a_gap_that_nothing_else_explains_may_have_held_a_parameter_set():
    source = with_new_pps_at(14)
    packets = [packet for packet in send(source) if packet.picture != 14 or packet.is_slice]
    assert rtp.play(packets).frames != source.frames
    assert trusted(packets, source) == set(range(14))


def test_a_lost_delimiter_is_no_reason_for_doubt():
    source = rtp.clip("one slice", 30, SIZE, "keyint=100:aud=1")
    packets = [packet for packet in send(source) if packet.picture != 14 or packet.is_slice]
    assert trusted(packets, source) == set(range(30))


def test_a_sender_that_sends_its_sets_once_is_trusted_again_at_the_next_keyframe():
    source = rtp.clip("one slice", 40, SIZE)
    packets = rtp.renumbered([packet for packet in send(source) if packet.is_slice or not packet.picture])
    assert trusted(without(packets, 11, 12), source) == {*range(11), *range(24, 40)}


def test_freeze_shows_nothing_before_the_first_keyframe():
    source = rtp.clip()
    packets = rtp.renumbered([packet for packet in send(source) if packet.picture >= 5 and packet.is_slice])
    played = rtp.play(packets, parameter_sets=tuple(source.pictures[0][:2]), conceal="freeze")
    played.is_exactly(source, start=rtp.GOP)


def luma_psnr(frame, other):
    return video.psnr(*(np.frombuffer(each, np.uint8)[: 176 * 144] for each in (frame, other)))


def test_a_damaged_interlaced_keyframe_is_no_worse_than_the_picture_before():
    source = rtp.clip("mbaff")
    packets = [
        p.but(flips=(800,)) if p.picture == rtp.GOP and p.is_slice and len(p.payload) > 200 else p for p in send(source)
    ]
    truth = source.frames[rtp.GOP]
    assert luma_psnr(rtp.play(packets).frames[rtp.GOP], truth) > luma_psnr(source.frames[rtp.GOP - 1], truth) - 1


def test_a_black_border_is_not_smeared_over_a_lost_picture():
    scene = video.moving_clip(1, 512, 144)[0][:144] // 4 + 120
    frames = [np.full((216, 176), 128, np.uint8) for _ in range(12)]
    for at, frame in enumerate(frames):
        frame[:144] = scene[:, 14 * at : 14 * at + 176]
        frame[:144, -4:] = 16
    pictures, shown = video.encode(frames, x264="qp=20:scenecut=0")
    source = rtp.Clip(pictures, shown, rtp.decode(pictures))
    luma = np.frombuffer(rtp.play(without(send(source), 8)).frames[8], np.uint8)[: 176 * 144].reshape(144, 176)
    assert luma[:, :168].min() > 100 and luma[:, -3:].max() < 30
