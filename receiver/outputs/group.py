"""All the outputs of one stream."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

from receiver.frame import Frame, FrameState, is_blank
from receiver.outputs.files.recording_index import RecordingPlace
from receiver.outputs.freezes import FreezeMeter
from receiver.outputs.queued import OutputCounts, OutputThread, QueuedCopySink, QueuedSink, cause
from receiver.outputs.recording.sound_wait import MAX_IDLE_SECONDS
from receiver.outputs.sink import AccessUnit, CopySink, NotBegunError, OutputSettings, Sink
from receiver.outputs.specs import (
    NETWORK_KINDS,
    NONE,
    RECORDING_KINDS,
    SEGMENTED_KINDS,
    WINDOW,
    carries_sound,
    check_spec,
    for_stream,
    is_copy,
    is_file,
    is_url,
    open_copy_sink,
    open_holder,
    open_sink,
    target_of,
)
from receiver.outputs.stream_files import FileOutput, StreamFiles
from receiver.outputs.window.window_sink import WindowHooks, WindowSink
from receiver.sound.feed import SoundFeed
from wire.errors import InputError
from wire.urls import redact

if TYPE_CHECKING:
    from receiver.outputs.network.holding import CopyHolder

log = logging.getLogger(__name__)

_DEFAULTS = OutputSettings()
# A file's clock may jump; a player on the network is not kept waiting for longer than this.
MAX_PAUSE_SECONDS = 2.0


class _Output(NamedTuple):
    spec: str
    label: str  # holds no password
    settings: OutputSettings
    sink: Sink[Any]
    counts: OutputCounts
    is_copy: bool
    pacer: _FilePacer | None
    file: FileOutput | None


class _FilePacer:
    """A window, and players on the network, need a file's frames in real time."""

    def __init__(self) -> None:
        self._origin: float | None = None

    def wait_for(self, seconds: float) -> None:
        now = time.monotonic()
        if self._origin is None or abs(self._origin + seconds - now) > MAX_PAUSE_SECONDS:
            self._origin = now - seconds
        time.sleep(max(0.0, self._origin + seconds - now))


class Outputs:
    """Live, writing neither blocks nor raises. From a file it drops nothing, and an output's fault ends the run."""

    def __init__(self, name: str, specs: Sequence[str], settings: OutputSettings = _DEFAULTS, *, live: bool) -> None:
        self.freeze_meter = FreezeMeter()
        self.last_frame_time = 0.0  # Unix time; this and `freeze_meter` are kept only while somebody watches
        self.watcher: Callable[[Frame], None] | None = None  # may keep the frame, which may be blank; must not block
        self.on_viewer: Callable[[], None] = lambda: None  # called when somebody begins to watch
        self.on_hold: Callable[[], object] = lambda: None  # called, on any thread, when a copy needs a picture to hold
        self.wants_copies = False
        self.records_copies = False
        self.sends_copies = False  # over the network
        self.window_hooks = WindowHooks()
        self._window: _Output | None = None
        self.sound = SoundFeed()
        self._name = name
        self._live = live
        self._outputs: list[_Output] = []
        self._wants_only_copies = False
        self._viewers = 0
        self._holders: list[CopyHolder] = []
        self._files = StreamFiles(name, self.sound, live=live)
        self.change(specs, settings)

    @property
    def wants_pixels(self) -> bool:
        """Otherwise the shown stream need not be decoded."""
        return not self._wants_only_copies or self._viewers > 0 or any(each.wants_pixels for each in self._holders)

    @property
    def wants_keyframe(self) -> bool:
        """A copy is waiting for one."""
        return any(cast(CopySink, output.sink).wants_keyframe for output in self._outputs if output.is_copy)

    @property
    def has_open_window(self) -> bool:
        window = self._window
        return window is not None and not cast(WindowSink, window.sink).is_closed_by_user

    @contextlib.contextmanager
    def viewer(self) -> Iterator[None]:
        """Meanwhile the watcher needs pixels."""
        self._viewers += 1
        try:
            self.on_viewer()
            yield
        finally:
            self._viewers -= 1

    @property
    def counts(self) -> dict[str, OutputCounts]:
        return {output.label: output.counts for output in self._outputs}

    def locate(self, seconds: float) -> RecordingPlace | None:
        """The recording's file that has the frame with this `Frame.time`, and the offset in it. Any thread may ask.

        None if the recording does not have it, has not come so far yet, or has had 4,096 segments since.
        """
        return self._files.locate(seconds)

    def change(self, specs: Sequence[str], settings: OutputSettings) -> None:
        """Outputs that stay are not touched, and if a new one cannot be opened nothing changes. It may block."""
        has_none = NONE in specs
        as_written = [spec for spec in specs if spec != NONE]
        specs = [for_stream(spec, self._name) for spec in as_written]
        for spec in specs:
            check_spec(spec)
        targets = list(map(target_of, specs))
        for spec, target in zip(specs, targets, strict=True):
            if targets.count(target) > 1:
                raise InputError(f"output {redact(spec)} is given twice")
        running = {target_of(output.spec): output for output in self._outputs}
        outputs: list[_Output] = []
        try:
            for spec, written, target in zip(specs, as_written, targets, strict=True):
                old = running.get(target)
                outputs.append(old if old and _stays(old, spec, settings) else self._open(spec, written, settings))
        except BaseException:
            _close(output for output in outputs if output not in running.values())
            raise
        self._use(outputs, settings, has_none)
        _close(output for output in running.values() if output not in outputs)

    def _use(self, outputs: list[_Output], settings: OutputSettings, has_none: bool) -> None:
        """These are now the stream's. What is asked of them for each frame is worked out here, once."""
        self._files.use([output.file for output in outputs if output.file], settings)
        self._outputs = outputs
        self._window = next((output for output in outputs if output.spec == WINDOW), None)
        self.wants_copies = any(output.is_copy for output in outputs)
        self.records_copies = any(output.is_copy and output.file for output in outputs)
        self.sends_copies = any(output.is_copy and is_url(output.spec) for output in outputs)
        self.sound.video_only = [
            output.label for output in outputs if is_url(output.spec) and not carries_sound(output.spec, settings)
        ]
        senders = [output.sink for output in outputs if output.is_copy and is_url(output.spec) and self._live]
        self._holders = cast("list[CopyHolder]", senders)
        self._wants_only_copies = not has_none and all(output.is_copy for output in outputs) and self.wants_copies

    def _open(self, spec: str, as_written: str, settings: OutputSettings) -> _Output:
        label = redact(spec)
        counts = OutputCounts()
        sink: Sink[Any]
        file = self._files.open(as_written, settings) if is_file(spec) else None
        copies = is_copy(spec, settings)
        if self._live and check_spec(spec) in NETWORK_KINDS:
            sink = open_holder(spec, settings, self.sound, f"output {label}", counts, on_need=lambda: self.on_hold())
        elif spec == WINDOW:
            sink = WindowSink(self._name, self.window_hooks, counts, live=self._live)
        elif copies:
            copy_sink = cast(CopySink, file.sink) if file else open_copy_sink(spec, settings, self.sound)
            sink = QueuedCopySink(copy_sink, f"output {label}", counts) if self._live else copy_sink
        else:
            sink = file.sink if file else open_sink(spec, settings)
            sink = QueuedSink(sink, f"output {label}", counts) if self._live else sink
        if file and file.stop_waiting and isinstance(sink, OutputThread):
            sink.when_idle(MAX_IDLE_SECONDS, file.stop_waiting)
        pacer = _FilePacer() if not self._live and check_spec(spec) in (*NETWORK_KINDS, WINDOW) else None
        return _Output(
            spec=spec, label=label, settings=settings, sink=sink, counts=counts, is_copy=copies, pacer=pacer, file=file
        )

    def write(self, frame: Frame) -> None:
        """The shown stream."""
        watcher = self.watcher
        window = self._window
        self._files.add_frame(frame)
        if not is_blank(frame):
            if window:  # first, and it makes its own copy
                if window.pacer and cast(WindowSink, window.sink).sets_pace:
                    window.pacer.wait_for(frame.time)
                window.sink.write(frame)
            outputs = [output for output in self._outputs if not output.is_copy and output.spec != WINDOW]
            if watcher or self._holders or (self._live and outputs):
                frame = frame.detached()  # the one copy, shared by all
            for output in outputs:
                self._deliver(output, frame, frame.time)
        for holder in self._holders:
            holder.show(frame)
        if watcher or window:
            self.last_frame_time = time.time()
            if frame.state is not FrameState.FROZEN:
                self.freeze_meter.picture(time.monotonic())
        if watcher:
            watcher(frame)

    def show_still(self, frame: Frame) -> None:
        """The latest frame, which came blank, now with its pixels."""
        for holder in self._holders:
            holder.show_still(frame.detached())
        if watcher := self.watcher:
            watcher(frame.detached())

    def write_copy(self, unit: AccessUnit) -> None:
        """The settled stream. Live, this comes from a thread of its own."""
        for output in self._outputs:
            if output.is_copy:
                self._deliver(output, unit, unit.decode_time)

    def count_dropped_copies(self, frames: int) -> None:
        """They were dropped before they came here."""
        for output in self._outputs:
            if output.is_copy:
                output.counts.overflowed += frames

    def _deliver(self, output: _Output, item: Frame | AccessUnit, seconds: float) -> None:
        if self._live:
            output.sink.write(item)
            return
        if output.file and output.file.series:
            self._files.advance(seconds)
        if output.pacer:
            output.pacer.wait_for(seconds)
        try:
            output.sink.write(item)
        except NotBegunError:
            return
        except OSError:
            with _naming(output.label):
                raise
        output.counts.written += 1

    def close(self) -> None:
        outputs, self._outputs = self._outputs, []
        with contextlib.closing(self._files):
            _close(outputs)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _stays(running: _Output, spec: str, settings: OutputSettings) -> bool:
    kind = check_spec(spec)
    old = running.settings
    if kind in NETWORK_KINDS:
        return running.spec == spec and (running.is_copy or old.bitrate == settings.bitrate)
    has_same_bitrate = kind not in RECORDING_KINDS or old.bitrate == settings.bitrate
    if kind not in SEGMENTED_KINDS or (old.segment == settings.segment and has_same_bitrate):
        return True
    if not settings.segment:  # opening it again would replace what has been recorded
        log.warning("%s is being recorded, and keeps its old settings until a restart", running.label)
    return not settings.segment


def _follows_recording(output: _Output) -> bool:
    return output.file is not None and output.file.follows_recording


def _close(outputs: Iterable[_Output]) -> None:
    """All of them, whichever fails; queues drain side by side. What follows the recording is closed after it."""
    with contextlib.ExitStack() as closing:
        for output in sorted(outputs, key=_follows_recording, reverse=True):
            if isinstance(output.sink, OutputThread) and not _follows_recording(output):
                output.sink.finish()
            closing.enter_context(_naming(output.label))
            closing.callback(output.sink.close)


@contextlib.contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, BrokenPipeError) and not is_url(label):
            raise  # the reader has seen enough, which is no fault
        raise InputError(f"cannot write {label}: {cause(error)}") from None
