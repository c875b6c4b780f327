"""Made-up slices and parameter sets, with libavcodec as the oracle."""

import numpy as np
import pytest

from receiver.worker.h265.libavcodec import Libavcodec
from tests.support import h265
from wire.bits import BitWriter, escape
from wire.h265 import nal
from wire.h265.parameter_sets import ParameterSets
from wire.h265.pps import parse_pps
from wire.h265.references import ReferenceSet
from wire.h265.synthetic.scan import scan_of
from wire.h265.synthetic.slices import made_up_slices, no_vectors

SIZE = (152, 136)  # the last coding tree blocks stick out, and the last macroblocks too
ENCODERS = {
    "small blocks": ("ctu=16", "yuv420p"),
    "large blocks": ("ctu=64:tu-intra-depth=3:sao=1", "yuv420p"),
    "small transforms": ("ctu=32:max-tu-size=8:tu-intra-depth=4", "yuv420p"),
    "wavefronts": ("ctu=32:wpp=1:pools=1:weightp=1", "yuv420p"),
    "lossless": ("ctu=32:lossless=1", "yuv420p"),
    "10-bit": ("ctu=32", "yuv420p10le"),
    "4:2:2": ("ctu=64", "yuv422p"),
    "4:4:4": ("ctu=32", "yuv444p"),
    "monochrome": ("ctu=32", "gray"),
}


def _sets(encoder):
    sets = ParameterSets(h265.clip("one slice", 1, SIZE, *ENCODERS[encoder]).pictures[0])
    return sets.sps[0], sets.pps[0]


def _tiled_pps(sps):
    """Three tiles across and two down, and no other tool. x265 has no tiles."""
    writer = BitWriter()
    writer.u(23, 0b1_1_0_0_000_0_0_1_1_1_0_0_0_1_1_0_0_0_0_1_0)  # up to entropy_coding_sync_enabled_flag
    writer.ue(2)
    writer.ue(1)
    writer.u(9, 0b1_1_0_0_0_0_1_0_0)  # from uniform_spacing_flag on
    writer.trailing_bits()
    return parse_pps(escape(nal.nal_header(nal.PPS) + writer.to_bytes()), {0: sps})


def _in_three_runs(sps, pps, vectors):
    runs = (range(2), range(2, 7), range(7, sps.ctb_count))
    return [each for run in runs for each in made_up_slices(sps, pps, run, vectors)]


def _check(sps, pps):
    codec = Libavcodec(sps, is_probe=True)
    width, height = SIZE
    grey = codec.decode(0, ReferenceSet(), _in_three_runs(sps, pps, None))
    luma = grey.buffer.planes[0]
    assert np.all(luma[:, :width] == 1 << codec.layout.bit_depth - 1)

    chance = np.random.default_rng(1)
    luma[:] = chance.integers(0, 256, luma.shape)
    moves = chance.integers(-40, 40, no_vectors(sps).shape) * chance.integers(0, 2, no_vectors(sps).shape)
    moves[:4, 4:8] = (3, -2)  # which makes one large coding unit
    moved = codec.decode(1, ReferenceSet(before=(0,)), _in_three_runs(sps, pps, (4 * moves).astype(np.int16)))
    y, x = np.mgrid[:height, :width]
    across, down = np.moveaxis(moves[y // 16, x // 16], 2, 0)
    expected = luma[np.clip(y + down, 0, height - 1), np.clip(x + across, 0, width - 1)]
    assert np.array_equal(moved.buffer.planes[0][:, :width], expected)


@pytest.mark.parametrize("encoder", ENCODERS)
def test_intra_slices_are_grey_and_predicted_ones_move_each_block_by_its_vector(encoder):
    _check(*_sets(encoder))


def test_tiles():
    sps, _ = _sets("small blocks")
    pps = _tiled_pps(sps)
    scan = scan_of(pps)
    assert len(scan.substreams) == 6
    assert [pps.scan_position(each) for each in scan.addresses] == list(range(sps.ctb_count))
    _check(sps, pps)
