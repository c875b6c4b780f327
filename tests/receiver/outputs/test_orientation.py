"""The video-orientation extension, from the SDP to each kind of output."""

import asyncio
import contextlib
import io
import subprocess
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest

import rtpmend
from receiver.frame import MacroblockSource
from receiver.outputs.files.jsonl import frame_record
from receiver.outputs.group import Outputs
from receiver.web.encoders import snapshot
from tests.support import copies, h265, rtp, video
from tests.support.camera import Camera
from tests.support.frames import ENCODED, as_sent_on_the_network, make_frame, read_video
from tests.support.peers import program
from tests.support.waiting import PATIENCE
from wire import sdp
from wire.orientation import Orientation, OrientationExtension

DESCRIBED = {"orientation_extensions": (OrientationExtension(3),)}
SDP = "v=0\n{}\nm=video 5004 RTP/AVP 96\na=rtpmap:96 H264/90000\n{}\n"


def stating(packets, changes):
    """As a phone does: on the last packet of each picture that `changes` has a byte for."""
    return [
        each.but(extension=bytes([0xBE, 0xDE, 0, 1, 0x30, changes[each.picture], 0, 0]))
        if each.marker and each.picture in changes
        else each
        for each in packets
    ]


def upright(luma, byte):
    """Written out, so as not to share a mistake with the product. A transposition and a mirroring turn clockwise."""
    for _ in range(byte & 3):
        luma = luma.T[:, ::-1]
    return luma[:, ::-1] if byte & 4 else luma


def luma(picture):
    return picture.to_ndarray(format="yuv420p")[: picture.height]


@pytest.mark.parametrize(
    ("session", "media", "found"),
    [
        ("", "a=extmap:3 urn:3gpp:video-orientation", [(3, False)]),
        ("a=extmap:200/sendonly urn:3GPP:video-orientation:6", "a=extmap:1 urn:other", [(200, True)]),
        ("", "a=extmap:3/inactive urn:3gpp:video-orientation\na=extmap:0 urn:3gpp:video-orientation", []),
        ("", "m=audio 5006 RTP/AVP 0\na=extmap:3 urn:3gpp:video-orientation", []),
    ],
)
def test_the_sdp_names_the_extension(session, media, found):
    assert list(sdp.read(SDP.format(session, media).encode()).orientation_extensions) == found


def test_fine_steps_are_rounded_and_two_byte_headers_are_read():
    def read(byte, is_fine):
        packet = rtp.Sent(0, b"x", extension=bytes([0x10, 0, 0, 1, 200, 1, byte, 0])).to_bytes()
        return OrientationExtension(200, is_fine).read(packet)

    assert [read(0x71, True), read(0x87, True), read(0x8B, False)] == [(90, False), (0, True), Orientation(270)]


@pytest.mark.parametrize("play", [rtp.play, rtp.play_capture])
def test_an_orientation_holds_from_its_own_picture_until_the_next_or_a_restart(play):
    source = copies.clip(count=rtp.GOP)
    first = copies.without(stating(rtp.send(source), {0: 1, 4: 6, 5: 3}), 8)
    second = [each.but(ssrc=7, picture=each.picture + 90) for each in rtp.send(source)]
    records = [
        frame_record(replace(each, planes=(np.zeros((1, 1)),))) for each in play(first + second, **DESCRIBED).details
    ]
    expected = [(90, False)] * 4 + [(180, True)] + [(270, False)] * 7 + [(0, False)] * rtp.GOP
    assert [(record["rotation"], record["mirrored"]) for record in records] == expected


@pytest.mark.usefixtures("patient")
def test_a_cameras_own_sdp_names_the_extension():
    packets = stating(rtp.send(copies.clip(count=rtp.GOP)), {0: 1})
    camera = Camera(sdp=SDP.format("", "a=extmap:3 urn:3gpp:video-orientation"))
    camera.on_play = lambda: [camera.send(each.to_bytes()) for each in packets]

    def first_frame():
        options = {"rtsp_transport": "tcp", "timeout": PATIENCE}
        with contextlib.closing(rtpmend.frames(f"rtsp://127.0.0.1:{camera.port}/a", **options)) as frames:
            return next(frames)

    async def main():
        async with camera.serving():
            return await asyncio.to_thread(first_frame)

    assert asyncio.run(main()).rotation == 90


def test_it_is_ignored_without_an_sdp_and_when_its_packet_is_damaged():
    packets = stating(rtp.send(copies.clip(count=rtp.GOP)), {0: 1, 5: 1})
    assert {frame.rotation for frame in rtp.play(packets).details} == {0}
    flipped = [each.but(flips=(8 * 17 + 6,)) if each.extension and each.picture else each for each in packets]
    assert {frame.rotation for frame in rtp.play(flipped, **DESCRIBED).details} == {90}


@pytest.mark.parametrize(("suffix", "byte"), [(".mp4", 1), (".mp4", 5), (".mp4", 2), (".mkv", 3), (".mkv", 5)])
def test_ffmpeg_shows_a_copy_upright(tmp_path, suffix, byte):
    source = copies.clip(count=rtp.GOP)
    path = tmp_path / f"a{suffix}"
    copies.Run(stating(rtp.send(source), {0: byte}), [path], **DESCRIBED)
    assert copies.recorded(path) == source.frames
    expected = upright(luma(read_video(path)[0]), byte).tobytes()
    if suffix == ".mkv":  # the command may be too old to read Matroska's rotation, which came in FFmpeg 6.1
        path = remuxed(path, tmp_path / "b.mp4")
    command = [program("ffmpeg"), "-v", "error", "-i", path, "-frames:v", "1", "-f", "rawvideo", "-"]
    assert subprocess.run(command, capture_output=True, check=True).stdout[: len(expected)] == expected


def remuxed(source, target):
    with av.open(str(source)) as old, av.open(str(target), "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0])
        packet = next(old.demux())
        packet.stream = stream
        new.mux(packet)
    return target


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_a_turn_begins_a_file_at_that_very_picture(tmp_path, codec):
    source = copies.clip() if codec == "h264" else h265.clip()
    packets = rtp.send(source) if codec == "h264" else h265.send(source)
    copies.Run(stating(packets, {0: 0, 5: 1, 8: 2}), [tmp_path / "a.mp4"], **DESCRIBED)
    paths = [tmp_path / name for name in ("a.mp4", "a-00001.mp4", "a-00002.mp4")]
    files = [read_video(path) for path in paths]
    assert [(len(each), each[0].rotation % 360) for each in files] == [(5, 0), (3, 270), (len(source.frames) - 8, 180)]
    frames = [frame for path in paths for frame in copies.recorded(path)]
    assert copies.inexact(frames, source.frames) == list(range(5, rtp.GOP))


@pytest.mark.parametrize("byte", [1, 2, 4, 7])
def test_what_people_look_at_is_upright(byte):
    frame = make_frame(rotation=90 * (byte & 3), mirrored=bool(byte & 4), full_range=True, aspect=Fraction(1))
    expected = upright(frame.planes[0], byte)
    with av.open(io.BytesIO(snapshot(frame, with_overlay=False))) as still:
        assert video.psnr(next(still.decode(video=0)).to_ndarray(format="gray"), expected) > 33
    sent = av.CodecContext.create("h264", "r").decode(
        av.Packet(as_sent_on_the_network(replace(frame, full_range=False)).annex_b())
    )
    assert video.psnr(luma(sent[0]), expected) > 30
    assert np.array_equal(rtpmend.to_rgb(frame, upright=True), upright_rgb(rtpmend.to_rgb(frame), byte))


def upright_rgb(image, byte):
    return np.dstack([upright(image[..., channel], byte) for channel in range(3)])


def test_the_overlay_turns_with_the_picture():
    frame = make_frame(rotation=90)
    frame.macroblocks[0, 0] = MacroblockSource.DAMAGED
    plain, marked = (read_video_bytes(snapshot(frame, with_overlay)) for with_overlay in (False, True))
    rows, columns = np.nonzero(np.abs(plain.astype(int) - marked).max(axis=2) > 30)
    assert rows.max() < 18 and columns.min() > 144 - 18


def read_video_bytes(data):
    with av.open(io.BytesIO(data)) as container:
        return next(container.decode(video=0)).to_ndarray(format="rgb24")


def test_an_encoded_recording_is_turned_and_raw_video_is_not(tmp_path):
    with Outputs("cam", [f"{tmp_path}/a.mp4", f"{tmp_path}/a.y4m"], ENCODED, live=False) as outputs:
        for index, rotation in enumerate([0, 180, 90, 270]):
            outputs.write(make_frame(index, rotation=rotation, aspect=Fraction(4, 3)))
    pictures = read_video(tmp_path / "a.mp4") + read_video(tmp_path / "a-00001.mp4")
    for index, byte in enumerate([0, 2, 1, 3]):
        assert video.psnr(luma(pictures[index]), upright(make_frame(index).planes[0], byte)) > 25
        assert np.array_equal(luma(read_video(tmp_path / "a.y4m")[index]), make_frame(index).planes[0])
    with av.open(str(tmp_path / "a-00001.mp4")) as container:
        assert container.streams.video[0].codec_context.sample_aspect_ratio == Fraction(3, 4)
