"""Encoding H.265, passing it through, and packing it."""

import subprocess
import threading

import numpy as np
import pytest

from sender import pictures
from sender.encoder import EncoderSettings
from sender.source import Source
from tests.support import h265, video
from tests.support.h265 import kind_of
from tests.support.peers import program
from wire import packetizer
from wire.errors import InputError
from wire.h265.parameter_sets import ParameterSets

PATTERN = "lavfi:testsrc2=size=96x64:rate=30"


def encode(frames, wants_keyframe=None, **settings):
    settings = EncoderSettings(codec="hevc", **settings)
    return pictures.encoded(Source(PATTERN, frames=frames), settings, 1176, wants_keyframe or threading.Event())


def test_it_has_no_temporal_vector_prediction_and_no_delay():
    coded = list(encode(12, keyint=5))
    assert [index for index, picture in enumerate(coded) if picture.keyframe] == [0, 5, 10]
    assert [kind_of(nal) for nal in coded[5].nals] == [32, 33, 34, 20]
    (sps,) = ParameterSets(coded[0].nals).sps.values()
    assert (sps.sps_temporal_mvp_enabled_flag, sps.sps_max_num_reorder_pics, sps.frame_rate) == (False, 0, 30)
    for frame, picture in zip(h265.decode([picture.nals for picture in coded]), coded, strict=True):
        assert video.psnr(np.frombuffer(frame, np.uint8), picture.image.to_ndarray().ravel()) > 28


@pytest.mark.parametrize("intra_refresh", [False, True])
def test_a_requested_keyframe_is_an_idr_picture_with_its_sets(intra_refresh):
    wanted, found = threading.Event(), []
    for index, picture in enumerate(encode(16, wanted, keyint=100, intra_refresh=intra_refresh, bitrate=200_000)):
        if kind_of(picture.nals[-1]) in (19, 20) and kind_of(picture.nals[0]) == 32:
            found.append(index)
        if index == 11:
            wanted.set()
    assert found == [0, 12]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"slice_size": 500}, "--slice-size is only for H.264"),
        ({"x265": "nonsense=1"}, "x265 cannot encode.*nonsense"),
        ({"x265": "bframes=2:rc-lookahead=5"}, "delay pictures"),
    ],
)
def test_what_x265_cannot_do_is_named(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        list(encode(2, **settings))


@pytest.mark.parametrize("suffix", ["265", "mp4"])
def test_a_copy_keeps_the_pictures_and_their_order(tmp_path, suffix):
    source = h265.clip("open gop")
    without_repeats = [source.pictures[0]] + [[n for n in nals if not h265.is_set(n)] for nals in source.pictures[1:]]
    path = tmp_path / "clip.265"
    path.write_bytes(video.annex_b(without_repeats))
    if suffix == "mp4":
        stamps = "+".join(f"eq(N\\,{at})*{shown}" for at, shown in enumerate(source.shown))
        retime = ["-bsf:v", f"setts=pts=({stamps})/30/TB:dts=(N-2)/30/TB", "-tag:v", "hvc1"]
        command = [program("ffmpeg"), "-v", "error", "-i", path, "-c", "copy", *retime, path.with_suffix(".mp4")]
        subprocess.run(command, check=True)
    copied = list(pictures.copied(Source(str(path.with_suffix(f".{suffix}")))))
    assert [[nal.rstrip(b"\0") for nal in picture.nals] for picture in copied] == source.pictures
    assert [round(picture.ticks / 3000) for picture in copied] == source.shown
    assert {picture.codec for picture in copied} == {"hevc"}


def test_payloads_are_those_of_rfc_7798():
    *sets, first, second = h265.clip().pictures[0]
    expected = [h265.aggregate(sets), *h265.fragments(first, 147), *h265.fragments(second, 147)]
    assert packetizer.payloads([*sets, b"\x60\x01junk", first, second], 150, codec="hevc") == expected
