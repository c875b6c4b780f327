"""The sender in this process, to real sockets and real players."""

import asyncio
import signal
import threading
import time

import numpy as np
import pytest
import uvloop

from sender.encoder import EncoderSettings
from sender.link.link import Link
from sender.link.settings import LinkSettings
from sender.sender import RtcpPort, Sender
from sender.source import Source
from tests.support import video
from tests.support.collector import Collector
from tests.support.peers import program
from tests.support.ports import free_port, is_bound, is_drained
from tests.support.processes import Process
from tests.support.sending import depacketize, read_clip, write_clip
from tests.support.waiting import wait_for
from wire import fec, rtcp, rtp, sdp, tag
from wire.h264.nal import IDR, nal_type
from wire.packetizer import Packetizer

PATTERN = "lavfi:testsrc2=size=176x144:rate=60"


@pytest.mark.parametrize(("host", "rtcp_port"), [("127.0.0.1", "same"), ("::1", "next"), ("127.0.0.1", "off")])
def test_a_paced_stream_with_its_description_and_reports(host, rtcp_port):
    descriptions, pictures, starts = [], [], []
    with Collector(host) as receiver:
        sender = Sender(
            Source(PATTERN, frames=31),
            receiver.address,
            rtcp_port=RtcpPort(rtcp_port),
            on_description=lambda text: (descriptions.append(text), starts.append(time.monotonic())),
            on_picture=pictures.append,
        )
        uvloop.run(sender.run())
    packets, coded = [rtp.parse(data) for data in receiver.media], depacketize(receiver.media)
    assert all(tag.find(data) is not None and len(data) <= 1200 for data in receiver.media)
    assert [packet.seq for packet in packets] == [(packets[0].seq + n) % 2**16 for n in range(sender.counts.packets)]
    stamps = [packet.timestamp for packet in packets if packet.marker]
    assert stamps == [p.rtp_timestamp for p in pictures] == [(stamps[0] + 1500 * n) % 2**32 for n in range(31)]
    for packet, arrival in zip(packets, receiver.times, strict=True):
        assert arrival - starts[0] > (packet.timestamp - stamps[0]) % 2**32 / 90_000 - 0.005  # never early
    for frame, picture in zip(video.decode(coded), pictures, strict=True):
        assert video.psnr(video.luma(frame), video.luma(picture.image.to_ndarray())) > 28

    described = sdp.read(descriptions[0].encode())
    assert (described.host, described.port, described.parameter_sets) == (*receiver.address, tuple(coded[0][:2]))
    assert (bool(receiver.reports), bool(receiver.next_port)) == (rtcp_port == "same", rtcp_port == "next")
    for data in (receiver.reports + receiver.next_port)[-1:]:
        report, _, goodbye = rtcp.parse(data)
        assert (report.packet_count, report.octet_count) == (len(packets), sum(len(p.payload) for p in packets))
        assert goodbye.ssrcs == (packets[0].ssrc,)


def test_requests_are_answered_through_the_link_and_cancelling_stops_it(patient):
    def idr_pictures():
        return sum(any(nal_type(nal) == IDR for nal in nals) for nals in depacketize(receiver.media[:]))

    def ask():
        wait_for(lambda: len(receiver.media) > 10)
        receiver.reply(rtcp.build(rtcp.PictureLoss(1, 7)))
        wait_for(lambda: idr_pictures() == 2)
        wanted = receiver.media[-1]
        receiver.reply(rtcp.build(rtcp.Nack(1, 7, (rtp.parse(wanted).seq,))))
        wait_for(lambda: receiver.media.count(wanted) == 2)

    async def main():
        async with Link(("127.0.0.1", 0), receiver.address, LinkSettings(delay=0.01)) as link:
            sender = Sender(Source(PATTERN), link.address, EncoderSettings(keyint=10**6), Packetizer(ssrc=7))
            running = asyncio.create_task(sender.run())
            await asyncio.to_thread(ask)
            running.cancel()
            await asyncio.wait([running])
            assert (sender.counts.resent, sender.counts.keyframe_requests, sender.counts.keyframes) == (1, 1, 2)

    earlier = set(threading.enumerate())
    with Collector() as receiver:
        uvloop.run(main())
    assert "source" not in [thread.name for thread in set(threading.enumerate()) - earlier]


def test_repair_packets_cover_the_stream_to_its_last_packet():
    with Collector() as receiver:
        uvloop.run(Sender(Source(PATTERN, frames=10), receiver.address, fec_share=0.15).run())
    decoder = fec.Decoder()
    for data in receiver.media[:-1]:
        decoder.add_media(data, 0)
    repairs = filter(fec.is_repair, receiver.reports)
    assert [packet for data in repairs for packet in decoder.add_repair(data, 0)] == receiver.media[-1:]


def ffmpeg(description, port, output):
    reading = [
        "-protocol_whitelist",
        "file,udp,rtp",
        "-localaddr",
        "127.0.0.1",
        "-listen_timeout",
        "90",
        "-i",
        description,
    ]
    return Process(program("ffmpeg"), "-v", "warning", *reading, "-fps_mode", "passthrough", "-f", "rawvideo", output)


def gstreamer(description, port, output):
    caps = "application/x-rtp,media=video,encoding-name=H264,clock-rate=90000"
    pipeline = (
        f"udpsrc address=127.0.0.1 port={port} buffer-size=2000000 caps={caps} ! rtpjitterbuffer latency=20 ! "
        "rtph264depay ! h264parse ! avdec_h264 max-threads=1 ! video/x-raw,format=I420 ! "
        "filesink buffer-mode=unbuffered"
    )
    return Process(program("gst-launch-1.0"), "-e", *pipeline.split(), f"location={output}")


@pytest.mark.parametrize("player", [ffmpeg, gstreamer])
@pytest.mark.parametrize("copy", [False, True], ids=["encoded", "copied with B pictures and fragments"])
def test_players_get_every_frame_exactly_with_the_tag_on(tmp_path, player, copy):
    clip = write_clip(tmp_path / "clip.mp4", video.moving_clip(24), "qp=18:bframes=2:b-adapt=0:keyint=12", rate=60)
    port, output, started, sent = free_port(), tmp_path / "played.yuv", [], []

    class Recorded(Packetizer):
        def packets(self, nals, *rest):
            sent.append(nals)
            return super().packets(nals, *rest)

    def start_player(text):
        (tmp_path / "stream.sdp").write_text(text)
        started.append(player(tmp_path / "stream.sdp", port, output))
        wait_for(lambda: is_bound(port))

    settings = None if copy else EncoderSettings()
    try:
        uvloop.run(
            Sender(Source(str(clip)), ("127.0.0.1", port), settings, Recorded(), on_description=start_player).run()
        )
        expected = np.array(read_clip(clip) if copy else video.decode(sent))
        if player is gstreamer:  # FFmpeg ends at our BYE
            wait_for(lambda: is_drained(port))
            wait_for(lambda: output.exists() and output.stat().st_size >= expected[2:].nbytes)
        started[0].finish(signal.SIGINT if player is gstreamer else None)
    finally:
        for process in started:
            process.__exit__()
    assert len(expected) == 24
    assert output.read_bytes() == expected.tobytes()
