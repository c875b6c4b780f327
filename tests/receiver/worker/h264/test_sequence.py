"""What one picture leaves behind in libavcodec."""

import numpy as np
import pytest

from receiver.worker.h264.libavcodec import Libavcodec
from receiver.worker.h264.sequence import Sequence
from tests.support import video
from wire.h264.parameter_sets import ParameterSets

FORMATS = {
    "4:2:0": ("baseline", "", "yuv420p"),
    "interlaced": ("high", "interlaced=1", "yuv420p"),
    "10-bit 4:2:2": ("high422", "", "yuv422p10le"),
    "4:4:4": ("high444", "", "yuv444p"),
    "grey": ("high", "", "gray"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_cavlc_slice_that_is_cut_short_leaves_nothing_in_the_next_keyframe(name):
    profile, options, pixel_format = FORMATS[name]
    pictures, _ = video.encode(
        video.moving_clip(1, 64, 64), profile, f"{options}:qp=12:cabac=0".lstrip(":"), pixel_format
    )
    sets, keyframe = ParameterSets(pictures[0][:2]), pictures[0][-1]
    sequence = Sequence(sets.sps[0])
    sequence.update(sets, sets.sps[0])
    bare = Libavcodec()
    exact = bare.decode(sequence.layout, [*sets.nals, keyframe]).planes

    def is_exact_after(cut, decode):
        decode([keyframe[:cut]])
        pairs = zip(decode([keyframe]).planes, exact, sequence.layout.shapes, strict=True)
        return all(np.array_equal(one[:, :width], other[:, :width]) for one, other, (_, width) in pairs)

    cuts = range(40, len(keyframe), len(keyframe) // 60)
    assert all(is_exact_after(cut, sequence.decode) for cut in cuts)
    assert not all(is_exact_after(cut, lambda nals: bare.decode(sequence.layout, nals)) for cut in cuts)
