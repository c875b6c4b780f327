"""Pictures over plain HTTP: a snapshot, and Motion JPEG for viewers that WebRTC cannot reach."""

from __future__ import annotations

import asyncio
import contextlib
import importlib

from aiohttp import web

from receiver.frame import Frame, is_blank
from receiver.web.feed import Stream

BOUNDARY = "frame"
# A viewer that takes no bytes for this long is dropped.
STALL_SECONDS = 10.0
# A still stream repeats its picture this often, which keeps proxies open and finds viewers that have vanished.
REPEAT_SECONDS = 5.0
# A stream that is only copied is decoded for a snapshot, from its last keyframe on.
CATCH_UP_SECONDS = 10.0
_CATCH_UP_POLL_SECONDS = 0.02


async def _load_encoders() -> None:
    await asyncio.to_thread(importlib.import_module, "receiver.web.encoders")


async def _latest_with_pixels(stream: Stream) -> Frame | None:
    with stream.outputs.viewer(), contextlib.suppress(TimeoutError):
        async with asyncio.timeout(CATCH_UP_SECONDS):
            while (frame := stream.latest) and is_blank(frame):  # noqa: ASYNC110 - another thread may set it
                await asyncio.sleep(_CATCH_UP_POLL_SECONDS)
        return frame
    return None


class Snapshots:
    """However many ask, one encode runs at a time, and a frame is encoded once."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._last: tuple[Frame, bool, bytes] | None = None

    async def serve(self, stream: Stream, with_overlay: bool) -> web.Response:
        await _load_encoders()
        from receiver.web.encoders import snapshot

        frame = await _latest_with_pixels(stream)
        if frame is None:
            raise web.HTTPServiceUnavailable(text="no picture yet", headers={"Retry-After": "1"})
        async with self._turn:
            if stream.latest and not is_blank(stream.latest):
                frame = stream.latest
            if not self._last or self._last[0] is not frame or self._last[1] != with_overlay:
                self._last = frame, with_overlay, await asyncio.to_thread(snapshot, frame, with_overlay)
            return web.Response(body=self._last[2], content_type="image/jpeg")


async def motion_jpeg(request: web.Request, stream: Stream, with_overlay: bool) -> web.StreamResponse:
    await _load_encoders()
    from receiver.web.encoders import JpegEncoder

    response = web.StreamResponse(headers={"Content-Type": f"multipart/x-mixed-replace; boundary={BOUNDARY}"})
    try:
        await response.prepare(request)
        await response.write(f"--{BOUNDARY}\r\n".encode())
        with stream.subscribe(JpegEncoder, with_overlay, room=1) as subscription:
            image: bytes | None = b""
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(REPEAT_SECONDS):
                        image = await subscription.get()
                if image is None:
                    break
                if image:
                    async with asyncio.timeout(STALL_SECONDS):
                        await response.write(_part(image))
    except (TimeoutError, ConnectionError):
        if request.transport:
            request.transport.abort()
    return response


def _part(image: bytes) -> bytes:
    """The boundary comes last, since a browser shows a picture only once it has seen the one after it."""
    return b"Content-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n--%b\r\n" % (
        len(image),
        image,
        BOUNDARY.encode(),
    )
