"""Pictures over plain HTTP: a snapshot, and Motion JPEG for viewers that WebRTC cannot reach."""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import re
import time
from email.utils import formatdate
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import web

from receiver.frame import Frame, FrameState, is_blank
from receiver.web.feed import ServedStream

BOUNDARY = "frame"
# A viewer that takes no bytes for this long is dropped.
STALL_SECONDS = 10.0
# A still stream repeats its picture this often, which keeps proxies open and finds viewers that have vanished.
REPEAT_SECONDS = 5.0
# A stream that is only copied is decoded for a snapshot, from its last keyframe on.
CATCH_UP_SECONDS = 10.0
_CATCH_UP_POLL_SECONDS = 0.02
MAX_NAME_CHARACTERS = 48  # of a stream's name in a file's, which may have 255 bytes
_UNSAFE_IN_NAMES = re.compile(r"[^\w.-]+")


class Still(NamedTuple):
    frame: Frame
    shown_at: float  # on the monotonic clock; for a frozen frame, when the picture that it repeats was shown


async def load_encoders() -> None:
    await asyncio.to_thread(importlib.import_module, "receiver.web.encoders")


def _still(stream: ServedStream) -> Still | None:
    frame = stream.latest
    if frame is None or is_blank(frame):
        return None
    now = time.monotonic()
    return Still(frame=frame, shown_at=now - (stream.outputs.freeze_meter.age(now) or 0.0))


async def latest_with_pixels(stream: ServedStream) -> Still | None:
    with stream.outputs.viewer(), contextlib.suppress(TimeoutError):
        async with asyncio.timeout(CATCH_UP_SECONDS):
            while not (still := _still(stream)) and stream.latest:  # noqa: ASYNC110 - another thread may set it
                await asyncio.sleep(_CATCH_UP_POLL_SECONDS)
        return still
    return None


def no_picture() -> web.HTTPException:
    return web.HTTPServiceUnavailable(text="no picture yet", headers={"Retry-After": "1"})


def _disposition(stream_name: str, time_of_day: float) -> str:
    """RFC 6266. The plain name is for clients that do not read the one in UTF-8."""
    stem = _UNSAFE_IN_NAMES.sub("_", stream_name).strip("_.-")[:MAX_NAME_CHARACTERS] or "stream"
    name = f"{stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime(time_of_day))}.jpg"
    plain = name.encode("ascii", errors="replace").decode().replace("?", "_")
    return f"inline; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"


def jpeg_response(stream: ServedStream, still: Still, jpeg: bytes) -> web.Response:
    age = max(0.0, time.monotonic() - still.shown_at)
    shown = time.time() - age
    frame = still.frame
    taken = shown if frame.time_of_day is None or frame.state is FrameState.FROZEN else frame.time_of_day
    headers = {
        "Picture-Age": f"{age:.3f}",
        "Last-Modified": formatdate(shown, usegmt=True),
        "Content-Disposition": _disposition(stream.name, taken),
    }
    return web.Response(body=jpeg, content_type="image/jpeg", headers=headers)


class Snapshots:
    """However many ask, one encode runs at a time, and a frame is encoded once."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._last: tuple[Frame, bool, bytes] | None = None

    async def serve(self, stream: ServedStream, with_overlay: bool) -> web.Response:
        await load_encoders()
        from receiver.web.encoders import snapshot

        still = await latest_with_pixels(stream)
        if still is None:
            raise no_picture()
        async with self._turn:
            still = _still(stream) or still
            frame = still.frame
            if not self._last or self._last[0] is not frame or self._last[1] != with_overlay:
                self._last = frame, with_overlay, await asyncio.to_thread(snapshot, frame, with_overlay)
            return jpeg_response(stream, still, self._last[2])


async def motion_jpeg(request: web.Request, stream: ServedStream, with_overlay: bool) -> web.StreamResponse:
    await load_encoders()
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
