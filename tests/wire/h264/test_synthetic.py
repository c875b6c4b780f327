from dataclasses import replace

import av
import numpy as np
import pytest

from tests.support.h264 import joined, pictures, read_stream, slices
from tests.support.video import annex_b, encode, moving_clip
from wire.h264.synthetic import grey_slice, picture_header, skip_slice, stand_in_pps

FORMATS = [
    ("baseline", "yuv420p", "qp=24"),
    ("high", "yuv420p", "qp=24"),
    ("high", "yuv420p", "interlaced=1"),
    ("high", "yuv420p", "fake-interlaced=1"),
    ("high", "yuv420p", "interlaced=1:cabac=0"),
    ("high444", "yuv444p", "cabac=0"),
    ("high", "gray", "qp=24"),
    ("high422", "yuv422p10le", "qp=24"),
    ("high444", "yuv444p", "qp=24"),
]


def decode_strictly(coded):
    """The planes of each frame."""
    decoder = av.CodecContext.create("h264", "r")
    decoder.thread_count, decoder.options = 1, {"err_detect": "explode+bitstream+buffer"}
    frames = [frame for nals in coded for frame in decoder.decode(av.Packet(annex_b([nals])))] + decoder.decode(None)
    assert not any(frame.is_corrupt for frame in frames)
    sample = np.uint16 if "10" in frames[0].format.name else np.uint8
    return [
        [np.frombuffer(plane, sample).reshape(plane.height, -1)[:, : plane.width].copy() for plane in frame.planes]
        for frame in frames
    ]


@pytest.mark.parametrize(("profile", "pixel_format", "x264"), FORMATS)
def test_whole_pictures(profile, pixel_format, x264):
    encoded, _ = encode(moving_clip(1, 96, 64), profile, x264, pixel_format)
    sps = next(slices(encoded[0]))[1].sps
    pps = stand_in_pps(sps, 200)
    lost = picture_header(sps, pps, frame_num=1, pic_order_cnt_lsb=2)
    restart = replace(picture_header(sps, pps, idr=True), idr_pic_id=9)
    first, copy, grey = decode_strictly([encoded[0], [pps.nal, skip_slice(lost, pps)], [skip_slice(restart, pps)]])
    assert all(map(np.array_equal, first, copy))
    assert all((plane == (512 if "10" in pixel_format else 128)).all() for plane in grey)


@pytest.mark.parametrize(("profile", "pixel_format", "x264"), FORMATS)
@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.parametrize("make", [grey_slice, skip_slice])
def test_stand_in_beside_a_real_slice(profile, pixel_format, x264, lost, make):
    encoded, _ = encode(moving_clip(2, 96, 64), profile, f"{x264}:slices=2:no-deblock=1", pixel_format)
    before, expected = decode_strictly(encoded)
    picture = pictures(joined(encoded))[1]
    template = picture[1 - lost][1]
    pps = template.pps
    nals = [nal for nal, _ in picture]
    nals[lost] = make(template, pps, 12 * lost, 12)
    expected[0][32 * lost :][:32] = (
        before[0][32 * lost :][:32] if make is skip_slice else 128 << 2 * ("10" in pixel_format)
    )
    assert np.array_equal(decode_strictly([encoded[0], nals])[1][0], expected[0])


def test_field_pictures():
    sps = next(slices(read_stream("streams/conformance/HCAFF1_HHI.264")))[1].sps
    pps = stand_in_pps(sps, 3)
    top = replace(picture_header(sps, pps, idr=True), field_pic_flag=True)
    bottom = replace(top, idr=False, bottom_field_flag=True, pic_order_cnt_lsb=1)
    (planes,) = decode_strictly([[sps.nal, pps.nal, grey_slice(top, pps)], [skip_slice(bottom, pps)]])
    assert (planes[0] == 128).all()
