"""Slice groups and the public reference streams, through the whole pipeline."""

import hashlib

import numpy as np
import pytest

from receiver.pipeline.offline import Pipeline
from receiver.settings import Conceal, PipelineSettings, Repair
from sender.slice_groups import SliceGroupMerger, x264_parameters
from tests.support import rtp, video
from tests.support.peers import shared
from wire.errors import UnsupportedError
from wire.h264.nal import split_annex_b

PATTERNS = ("dispersed", "interleaved")


def grouped(pattern, slice_size):
    """What our sender sends; its frames are those of x264's stream before the slices were merged."""
    parameters = ":".join(f"{name}={value}" for name, value in x264_parameters(pattern, 176).items())
    pictures, shown = video.encode(video.moving_clip(20), "baseline", f"{parameters}:qp=26")
    return rtp.Clip(list(map(SliceGroupMerger(pattern, slice_size).merge, pictures)), shown, rtp.decode(pictures))


@pytest.mark.parametrize("slice_size", [0, 200])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_stream_sent_with_slice_groups_is_received_exactly(pattern, slice_size):
    source = grouped(pattern, slice_size)
    rtp.plays_exactly(rtp.send(source), source)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_damaged_slice_groups_are_concealed(pattern):
    source = grouped(pattern, 200)
    packets, truth = (
        rtp.damaged(rtp.send(source), 0, ber=2e-4, loss=0.05),
        np.frombuffer(b"".join(source.frames), np.uint8),
    )
    played = (rtp.play(packets, conceal=mode, repair=Repair.OFF) for mode in (Conceal.AUTO, Conceal.SLICE_COPY))
    mended, copied = (video.psnr(np.frombuffer(b"".join(each.frames), np.uint8), truth) for each in played)
    assert mended > copied + 2.5


def md5_of(path):
    digest = hashlib.md5()
    with Pipeline(
        PipelineSettings(), lambda frame: digest.update(b"".join(p.tobytes() for p in frame.planes))
    ) as pipeline:
        for nal in split_annex_b(path.read_bytes()):
            pipeline.push_nal(nal)
        pipeline.finish()
    return digest.hexdigest()


@pytest.mark.parametrize(("folder", "step"), [("streams/conformance", 1), ("streams/fmo", 1), ("thesis", 17)])
def test_public_streams_equal_the_reference_decoders_frames(folder, step):
    for line in shared(f"{folder}/decoded_yuv.md5").read_text().splitlines()[::step]:
        md5, name = line.split()
        if name.startswith("type") and name[4] in "23456":
            with pytest.raises(UnsupportedError, match=f"slice group map type {name[4]}"):
                md5_of(shared(f"{folder}/{name}"))
        else:
            assert md5_of(shared(f"{folder}/{name}")) == md5, name
