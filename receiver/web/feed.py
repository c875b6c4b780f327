"""One encode for all the viewers of a stream, running only while there are any."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from receiver.frame import Frame, is_blank
from receiver.outputs.group import Outputs
from receiver.outputs.queued import OutputCounts, QueuedSink
from receiver.stats import InputStatus, Stats
from receiver.web.health import Health, no_input

# Encodes a frame, as a keyframe if asked, and says whether a viewer can start from the result.
Encode = Callable[[Frame, bool], tuple[Any, bool]]

# The burst after a wait at a gap is about four frames; beyond that a viewer is better served by skipping.
MAX_FRAMES_TO_ENCODE = 6
# One viewer's requests must not turn everybody's stream into keyframes.
KEYFRAME_GAP_SECONDS = 0.25
# A keyframe is made of the next frame or, if none comes in this time, of the last.
NEXT_FRAME_SECONDS = 0.1


class Subscription:
    """What waits for one viewer. If it falls behind, it starts again at a keyframe."""

    def __init__(self, feed: Feed, room: int) -> None:
        self.feed = feed
        self._room = room
        self._items: deque[Any] = deque()
        self._changed = asyncio.Event()
        self._started = False
        self._ended = False

    def put(self, item: Any, keyframe: bool) -> None:
        if len(self._items) >= self._room:
            self._items.clear()
            self._started = False
        self._started |= keyframe
        if self._started:
            self._items.append(item)
            self._changed.set()
        else:
            self.feed.request_keyframe()

    def end(self) -> None:
        self._ended = True
        self._changed.set()

    async def get(self) -> Any | None:
        """None when the stream is gone."""
        while not (self._items or self._ended):
            self._changed.clear()
            await self._changed.wait()
        return None if self._ended else self._items.popleft()


class Feed:
    """`write` and `close` are the sink that its own thread drives; the rest belongs to the event loop."""

    def __init__(self, stream: ServedStream, encode: Encode) -> None:
        self.subscriptions: set[Subscription] = set()
        self._stream = stream
        self._encode = encode
        self._loop = asyncio.get_running_loop()
        self._wants_keyframe = False
        self._next_keyframe_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self.queue = QueuedSink(self, f"the viewers' encoder of {stream.name!r}", OutputCounts(), MAX_FRAMES_TO_ENCODE)

    def request_keyframe(self) -> None:
        self._wants_keyframe = True
        if self._timer is None:
            delay = max(0.0, self._next_keyframe_at - time.monotonic()) + NEXT_FRAME_SECONDS
            self._timer = self._loop.call_later(delay, self._repeat_last, self._stream.latest)

    def _repeat_last(self, last: Frame | None) -> None:
        self._timer = None
        if not self._wants_keyframe or not self.subscriptions:
            return
        if self._stream.latest is not last or (last and is_blank(last)):
            self.request_keyframe()  # frames are coming, but may stop
        elif last is not None:
            self.queue.write(last)
            self.request_keyframe()

    def write(self, frame: Frame) -> None:
        keyframe = self._wants_keyframe and time.monotonic() >= self._next_keyframe_at
        if keyframe:
            self._wants_keyframe = False
            self._next_keyframe_at = time.monotonic() + KEYFRAME_GAP_SECONDS
        encoded = self._encode(frame, keyframe)
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._hand_out, *encoded)

    def _hand_out(self, item: Any, keyframe: bool) -> None:
        for subscription in self.subscriptions:
            subscription.put(item, keyframe)

    def close(self) -> None:
        del self._encode  # frees x264's memory now, not at some later collection


class ServedStream:
    """A stream as the server knows it."""

    def __init__(
        self, name: str, stats: Stats, outputs: Outputs, input_status: Callable[[], InputStatus] = no_input
    ) -> None:
        self.name = name
        self.stats = stats
        self.outputs = outputs
        self.health = Health(stats, outputs, input_status, time.monotonic())
        self.latest: Frame | None = None
        self.keyframe_index = -1  # of the latest keyframe
        self.viewers = {"webrtc": 0, "mjpeg": 0}
        self.closed = False
        self._feeds: dict[tuple[Callable[[bool], Encode], bool], Feed] = {}
        outputs.watcher = self._take

    def _take(self, frame: Frame) -> None:
        """On the pipeline's thread, which may not be the loop's."""
        self.latest = frame
        if frame.keyframe:
            self.keyframe_index = frame.index
        if is_blank(frame):
            return
        for feed in list(self._feeds.values()):
            feed.queue.write(frame)

    @contextlib.contextmanager
    def subscribe(self, encoder: Callable[[bool], Encode], with_overlay: bool, room: int) -> Iterator[Subscription]:
        key = (encoder, with_overlay)
        if key not in self._feeds:
            self._feeds[key] = Feed(self, encoder(with_overlay))
        feed = self._feeds[key]
        subscription = Subscription(feed, room)
        feed.subscriptions.add(subscription)
        feed.request_keyframe()
        if self.closed:
            subscription.end()
        try:
            with self.outputs.viewer():
                yield subscription
        finally:
            feed.subscriptions.remove(subscription)
            if not feed.subscriptions:
                del self._feeds[key]
                feed.queue.finish()

    def close(self) -> None:
        self.closed = True
        self.outputs.watcher = None
        for feed in self._feeds.values():
            for subscription in feed.subscriptions:
                subscription.end()
