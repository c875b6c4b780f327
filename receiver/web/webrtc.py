"""One WebRTC viewer, from its offer until it leaves or vanishes."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any

import aiortc.rtp
import av
from aiohttp import web
from aiortc import MediaStreamTrack, RTCConfiguration, RTCPeerConnection, RTCRtpSender, RTCSessionDescription
from aiortc.mediastreams import MediaStreamError

from receiver.web.encoders import H264Encoder
from receiver.web.feed import ServedStream, Subscription
from receiver.web.ice_port import IcePort
from receiver.web.offer import Offer

CONNECT_SECONDS = 10.0
MAX_UNSENT_PICTURES = 30

# An offer may use types below 64 too (RFC 5761, 4). aiortc would answer those, and send, with numbers of its own.
aiortc.rtp.DYNAMIC_PAYLOAD_TYPES = (*range(35, 64), *range(96, 128))  # type: ignore[assignment]


class _Track(MediaStreamTrack):
    """Joins the feed when aiortc first asks for a picture, which is when the connection is up."""

    kind = "video"

    def __init__(self, stream: ServedStream, with_overlay: bool) -> None:
        super().__init__()
        self._stream = stream
        self._with_overlay = with_overlay
        self._subscription: Subscription | None = None
        self._leave = contextlib.ExitStack()

    async def recv(self) -> av.Packet[Any]:
        if self._subscription is None and self.readyState == "live":
            feed = self._stream.subscribe(H264Encoder, self._with_overlay, MAX_UNSENT_PICTURES)
            self._subscription = self._leave.enter_context(feed)
        packet: av.Packet[Any] | None = await self._subscription.get() if self._subscription else None
        if packet is None:
            raise MediaStreamError
        return packet

    def request_keyframe(self) -> None:
        if self._subscription:
            self._subscription.feed.request_keyframe()

    def stop(self) -> None:
        super().stop()
        self._subscription = None
        self._leave.close()


class Viewer:
    def __init__(self, stream: ServedStream, with_overlay: bool, offer: Offer) -> None:
        self.stream = stream
        self.offer = offer
        self.left = asyncio.Event()
        self._connection = RTCPeerConnection(RTCConfiguration(iceServers=[]))
        self._track = _Track(stream, with_overlay)
        self._deadline = asyncio.get_running_loop().call_later(CONNECT_SECONDS, self.left.set)
        self._connection.on("connectionstatechange", self._state_changed)

    def _state_changed(self) -> None:
        # One that vanishes stops answering consent checks (RFC 7675), and fails after about 30 seconds.
        if self._connection.connectionState == "connected":
            self._deadline.cancel()
        elif self._connection.connectionState in ("failed", "closed"):
            self.left.set()

    async def answer(self, port: IcePort, hosts: Sequence[str]) -> str:
        video = self._connection.addTransceiver(self._track, "sendonly")
        codecs = RTCRtpSender.getCapabilities("video").codecs
        video.setCodecPreferences([codec for codec in codecs if codec.mimeType in ("video/H264", "video/rtx")])
        # aiortc passes a viewer's request for a keyframe only to an encoder of its own.
        video.sender._send_keyframe = self._track.request_keyframe  # type: ignore[method-assign]
        try:
            await self._connection.setRemoteDescription(RTCSessionDescription(self.offer.for_aiortc, "offer"))
        except Exception as error:  # aiortc's parser raises whatever it runs into
            raise web.HTTPBadRequest(text=f"the offer is not valid SDP for WebRTC: {error}") from None
        if video.stopped:  # aiortc declines a section with no codec in common, and raises nothing
            raise web.HTTPUnprocessableEntity(text="the offer has no Baseline H.264 in packetization mode 1")
        if len({each.sender.transport for each in self._connection.getTransceivers() if not each.stopped}) > 1:
            raise web.HTTPUnprocessableEntity(text="the offer must bundle its media")
        port.adopt(video.sender.transport.transport._connection, hosts)
        await self._connection.setLocalDescription(await self._connection.createAnswer())
        if video.currentDirection != "sendonly":
            raise web.HTTPUnprocessableEntity(text="the offer does not ask to receive H.264 video")
        return self.offer.completed(self._connection.localDescription.sdp)

    async def close(self) -> None:
        self._deadline.cancel()
        await self._connection.close()
        self._track.stop()
