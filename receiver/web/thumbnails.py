"""Small, recent pictures for the page's overview.

A stream that is only copied is not decoded, and a snapshot of it costs every picture since its last keyframe. Asking
for one every second would cost as much as watching it. So its thumbnail is renewed just after a keyframe instead.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from dataclasses import dataclass

from aiohttp import web

from receiver.frame import is_blank
from receiver.web import stills
from receiver.web.feed import ServedStream
from receiver.web.health import is_stalled

# However many pages ask, a stream's thumbnail is made no more often than this.
RENEW_SECONDS = 0.5
# An undecoded stream is woken at a keyframe no more often than the first, and without a keyframe after the second.
KEYFRAME_RENEW_SECONDS = 2.0
MAX_AGE_SECONDS = 30.0
# By then, the pictures before the keyframe have been shown and let go, so they need not be decoded.
FRAMES_AFTER_KEYFRAME = 2
_KEYFRAME_POLL_SECONDS = 0.04


@dataclass
class _Entry:
    still: stills.Still | None = None
    jpeg: bytes = b""
    made_at: float = -math.inf
    renewing: asyncio.Task[None] | None = None


class Thumbnails:
    def __init__(self) -> None:
        self._entries: dict[ServedStream, _Entry] = {}
        self._catching_up = asyncio.Lock()  # one stream at a time, so that opening the overview takes one core at most
        self._encoding = asyncio.Lock()

    async def serve(self, stream: ServedStream) -> web.Response:
        entry = self._entries.setdefault(stream, _Entry())
        if _is_due(stream, entry) and stream.latest and is_blank(stream.latest):
            async with self._catching_up:
                if _is_due(stream, entry):
                    await self._renew(stream, entry)
        elif _is_due(stream, entry):
            await self._renew(stream, entry)
        if not (entry.renewing or stream.outputs.wants_pixels or stream.closed):
            entry.renewing = asyncio.create_task(self._renew_at_keyframe(stream, entry))
        if entry.still is None:
            raise stills.no_picture()
        return stills.jpeg_response(stream, entry.still, entry.jpeg)

    def forget(self, stream: ServedStream) -> None:
        if (entry := self._entries.pop(stream, None)) and entry.renewing:
            entry.renewing.cancel()

    async def _renew(self, stream: ServedStream, entry: _Entry) -> None:
        await stills.load_encoders()
        from receiver.web.encoders import thumbnail

        if not (still := await stills.latest_with_pixels(stream)):
            return
        async with self._encoding:
            if time.monotonic() - entry.made_at < RENEW_SECONDS:
                return
            if not entry.still or entry.still.frame is not still.frame:
                entry.jpeg = await asyncio.to_thread(thumbnail, still.frame)
            entry.still = still
            entry.made_at = time.monotonic()

    async def _renew_at_keyframe(self, stream: ServedStream, entry: _Entry) -> None:
        try:
            await asyncio.sleep(entry.made_at + KEYFRAME_RENEW_SECONDS - time.monotonic())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(MAX_AGE_SECONDS):
                    await _until_after_keyframe(stream)
                await self._renew(stream, entry)
        finally:
            entry.renewing = None


async def _until_after_keyframe(stream: ServedStream) -> None:
    """It polls, since another thread may set what it waits for."""
    last = stream.keyframe_index
    while (keyframe := stream.keyframe_index) == last:  # noqa: ASYNC110
        await asyncio.sleep(_KEYFRAME_POLL_SECONDS)
    while stream.latest and 0 <= stream.latest.index - keyframe < FRAMES_AFTER_KEYFRAME:  # noqa: ASYNC110
        await asyncio.sleep(_KEYFRAME_POLL_SECONDS)


def _is_due(stream: ServedStream, entry: _Entry) -> bool:
    now = time.monotonic()
    frame = stream.latest
    if frame is None or not is_blank(frame):
        return now - entry.made_at >= RENEW_SECONDS
    # The last picture of a stream that has died is worth its cost, which is paid once.
    return now - entry.made_at >= MAX_AGE_SECONDS or is_stalled(frame, stream.outputs.freeze_meter.age(now) or 0.0)
