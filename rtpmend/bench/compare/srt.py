"""The same packets through GStreamer's SRT elements and our link, in real time on loopback."""

from __future__ import annotations

import asyncio
import contextlib
import shutil
import socket
import time
from collections.abc import Sequence

from rtpmend.bench.compare.transport import IP_AND_UDP_BYTES, Crossing, LossyLink
from rtpmend.bench.speed.processes import Process
from rtpmend.bench.video import RATE, Sent
from sender import network
from sender.link.link import Link
from wire.datagram import Datagram
from wire.errors import InputError

GSTREAMER = "gst-launch-1.0"
_HOST = "127.0.0.1"
_FIRST_FILLER = b"first"
_LAST_FILLER = b"last"
_PATIENCE_SECONDS = 60.0
_WARM_UP_PACKETS = RATE  # from which SRT learns the round trip


def check_installed() -> None:
    if not shutil.which(GSTREAMER):
        raise InputError(f"--srt needs {GSTREAMER}, with srtsink and srtsrc (Debian: gstreamer1.0-plugins-bad)")


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(network.udp_socket(socket.AF_INET, (_HOST, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def cross(pictures: Sequence[Sequence[Sent]], link: LossyLink, latency: float, seed: int) -> Crossing:
    """Arrival times count from the sending of the first picture, which is spared."""
    return asyncio.run(_cross(pictures, link, latency, seed))


async def _cross(pictures: Sequence[Sequence[Sent]], link: LossyLink, latency: float, seed: int) -> Crossing:
    arrivals: list[Datagram] = []
    async with contextlib.AsyncExitStack() as stack:
        udp = stack.enter_context(network.udp_socket(socket.AF_INET, (_HOST, 0)))
        stack.enter_context(network.reading(udp, lambda data, _: arrivals.append(Datagram(data, time.monotonic()))))
        entry_port, listener_port = _free_ports(2)
        relay = await stack.enter_async_context(Link((_HOST, 0), (_HOST, listener_port), link.lossless, seed=seed))
        setting = f"latency={round(1000 * latency)}"
        pipelines = (
            f"srtsrc uri=srt://{_HOST}:{listener_port}?mode=listener {setting} ! "
            f"udpsink host={_HOST} port={udp.getsockname()[1]} sync=false",
            f"udpsrc address={_HOST} port={entry_port} buffer-size={network.BUFFER_BYTES} ! "
            f"srtsink uri=srt://{_HOST}:{relay.address[1]}?mode=caller {setting} sync=false",
        )
        ends = [stack.enter_context(Process([GSTREAMER, "-q", *pipeline.split()])) for pipeline in pipelines]

        async def pass_through(filler: bytes, count: int) -> None:
            """SRT keeps the order, so whatever was sent earlier has then come or been given up."""
            give_up = time.monotonic() + _PATIENCE_SECONDS
            while sum(each.payload == filler for each in arrivals) < count:
                if time.monotonic() > give_up or not all(end.is_running for end in ends):
                    raise InputError("nothing comes through GStreamer's SRT elements")
                udp.sendto(filler, (_HOST, entry_port))
                await asyncio.sleep(1 / RATE)

        await pass_through(_FIRST_FILLER, _WARM_UP_PACKETS)
        bytes_before = _entered_bytes(relay)
        start = time.monotonic()
        for index, picture in enumerate(pictures):
            await asyncio.sleep(start + index / RATE - time.monotonic())
            if index == 1:
                relay.media.configure(link.way_out)
                relay.replies.configure(link.way_back)
            for sent in picture:
                udp.sendto(sent.packet, (_HOST, entry_port))
        await asyncio.sleep(link.round_trip)
        sent_bytes = _entered_bytes(relay) - bytes_before
        await pass_through(_LAST_FILLER, 1)
    video = [each for each in arrivals if each.payload not in (_FIRST_FILLER, _LAST_FILLER)]
    return Crossing(arrivals=[each._replace(arrival=each.arrival - start) for each in video], sent_bytes=sent_bytes)


def _entered_bytes(relay: Link) -> int:
    return relay.counts.entered_bytes + IP_AND_UDP_BYTES * relay.counts.entered
