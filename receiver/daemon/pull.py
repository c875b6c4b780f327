"""Frames as an iterator, for a caller that takes them at its own pace."""

from __future__ import annotations

import atexit
import contextlib
import threading
from collections import deque
from collections.abc import Generator

from receiver.daemon.background import BackgroundLoop
from receiver.daemon.config import InputConfig
from receiver.daemon.inputs import play
from receiver.daemon.live_receiver import InputCounts, LiveReceiver
from receiver.frame import Frame, copied, is_shared
from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile
from receiver.pipeline.offline import Pipeline
from receiver.stats import Stats
from wire.errors import InputError

MAX_WAITING_FRAMES = 30  # of live input: a second's worth, or 93 MB at 1080p


def _owned(frame: Frame) -> Frame:
    """The caller may draw on a frame. Repeated ones are copied only now, at the caller's pace and in its thread."""
    return copied(frame) if is_shared(frame) else frame


def file_frames(config: InputConfig, source: FileSource, warnings: list[str]) -> Generator[Frame, None, None]:
    """Adds to `warnings` at the file's end."""
    waiting: deque[Frame] = deque()
    with (
        MediaFile(source, config.description, config.stream_number) as file,
        Pipeline(
            config.pipeline, lambda frame: waiting.append(frame.detached()), is_piped=file.size is None
        ) as pipeline,
    ):
        for _ in play(file, pipeline):
            while waiting:
                yield _owned(waiting.popleft())
        warnings += file.warnings()
        try:
            pipeline.finish()
        except InputError:
            yield from map(_owned, waiting)
            raise
        yield from map(_owned, waiting)


def live_frames(config: InputConfig, timeout: float | None, newest: bool = False) -> Generator[Frame, None, None]:
    """The oldest frames give way to new ones, so that a slow caller falls no further behind."""
    waiting: deque[Frame] = deque(maxlen=1 if newest else MAX_WAITING_FRAMES)
    refusals: deque[InputError] = deque(maxlen=1)  # apart, so that no frame takes its place
    arrived = threading.Condition()

    def put(item: Frame | InputError) -> None:
        with arrived:
            if isinstance(item, InputError):
                refusals.append(item)
            else:
                waiting.append(item)
            arrived.notify()

    receiver = LiveReceiver(config, lambda frame: put(frame.detached()), Stats(), InputCounts(), on_refusal=put)
    with contextlib.ExitStack() as cleanup:
        # A forgotten generator is closed only after the interpreter has frozen the loop's thread.
        cleanup.callback(atexit.unregister, atexit.register(lambda: cleanup.close()))
        loop = cleanup.enter_context(BackgroundLoop())
        cleanup.callback(lambda: loop.run(receiver.close()))
        loop.run(receiver.start())
        while True:
            with arrived:
                if not arrived.wait_for(lambda: waiting or refusals, timeout):
                    break
                if refusals:
                    raise refusals[0]
                frame = waiting.popleft()
            yield _owned(frame)
    yield from map(_owned, waiting)  # those that waited for their turn
