"""A damaged slice header is restored, or at worst costs its own slice."""

import numpy as np
import pytest

from receiver.settings import Repair
from receiver.worker.h264.repair.headers import Expectation, HeaderRestorer
from tests.support import rtp, video
from wire.h264.parameter_sets import ParameterSets


def with_header_flips(source, picture, which, flips):
    packets = rtp.send(source, rtp.fitting(10_000))
    at = [index for index, packet in enumerate(packets) if packet.picture == picture and packet.is_slice][which]
    packets[at] = packets[at].but(flips=tuple(96 + bit for bit in flips))
    return packets


def header_bits(source, picture, which):
    slices = [nal for nal in source.pictures[picture] if nal[0] & 0x1F in (1, 5)]
    return ParameterSets(source.pictures[0]).header(slices[which]).data_bit


PLACES = {
    "first of three": ("slices", 7, 0),
    "middle of three": ("slices", 7, 1),
    "in a keyframe": ("slices", rtp.GOP, 2),
    "the only one": ("one slice", 7, 0),
    "the only one of a keyframe": ("one slice", 2 * rtp.GOP, 0),
    "in a B picture": ("b", 8, 1),
}


@pytest.mark.parametrize(("kind", "picture", "which"), PLACES.values(), ids=PLACES)
def test_nearly_every_flip_is_undone_and_none_changes_the_frame_count(kind, picture, which):
    source = rtp.clip(kind, 2 * rtp.GOP + 3)
    truth, exact = np.frombuffer(b"".join(source.frames), np.uint8), []
    for bit in range(header_bits(source, picture, which)):
        frames = rtp.play(with_header_flips(source, picture, which, [bit]), repair=Repair.OFF).frames
        assert len(frames) == len(source.frames)
        assert video.psnr(np.frombuffer(b"".join(frames), np.uint8), truth) > 30, bit
        exact.append(frames == source.frames)
    assert np.mean(exact) > 0.9


@pytest.mark.parametrize(("kind", "picture", "which"), PLACES.values(), ids=PLACES)
def test_a_burst_is_undone_from_the_neighbours(kind, picture, which):
    source = rtp.clip(kind, 2 * rtp.GOP + 3)
    rtp.play(with_header_flips(source, picture, which, [8, 10, 11, 14, 15, 17]), repair=Repair.SEARCH).is_exactly(
        source
    )


def test_a_header_that_nothing_explains_is_rejected():
    source = rtp.clip()
    sets = ParameterSets(source.pictures[0])
    sibling = sets.header(source.pictures[3][0])
    other = bytes(byte ^ 0xFF for byte in source.pictures[3][1])
    assert HeaderRestorer().readings(other, sets, Expectation(sibling, None, frozenset({0}), 0, 0)) == []
