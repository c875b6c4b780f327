"""The file outputs of one stream, and what they share: the limit of `--keep`, and the recording's segments."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from receiver.frame import Frame
from receiver.outputs.files.jsonl import JsonLinesSink
from receiver.outputs.files.jsonl_segments import SegmentedJsonLinesSink
from receiver.outputs.files.names import FileName
from receiver.outputs.files.output_file import OutputFile
from receiver.outputs.files.recording_index import RecordingIndex, RecordingPlace
from receiver.outputs.files.retention import Retention
from receiver.outputs.files.series import FileSeries
from receiver.outputs.files.uncompressed import Y4mSink, YuvSink
from receiver.outputs.sink import OutputSettings, Sink
from receiver.outputs.specs import RECORDING_KINDS, SEGMENTED_KINDS, check_spec
from receiver.sound.feed import SoundFeed
from wire.errors import InputError


class FileOutput(NamedTuple):
    sink: Sink[Any]
    series: FileSeries | None = None  # of a recording, or of JSON lines in segments
    places: RecordingIndex | None = None  # of a recording
    stop_waiting: Callable[[], None] | None = None  # has a recording write the pictures that wait for sound

    @property
    def follows_recording(self) -> bool:
        return isinstance(self.sink, SegmentedJsonLinesSink)


class _NamedByFirstFrame:
    """Uncompressed video in one file, whose name has a pattern."""

    def __init__(self, series: FileSeries, sink_for: Callable[[OutputFile], Sink[Frame]]) -> None:
        self._series = series
        self._sink_for = sink_for
        self._sink: Sink[Frame] | None = None

    def write(self, frame: Frame) -> None:
        self._sink = self._sink or self._sink_for(self._series.next_file(frame.time_of_day).file)
        self._sink.write(frame)

    def close(self) -> None:
        if self._sink:
            self._sink.close()
        self._series.close()


class StreamFiles:
    def __init__(self, stream: str, sound: SoundFeed, *, live: bool) -> None:
        self._sound = sound
        self._stream = stream
        self._live = live
        self._stream_time = 0.0
        self._index: RecordingIndex | None = None
        self._retention = Retention(stream, self._now, live=live)

    def _now(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME) if self._live else self._stream_time

    def open(self, spec: str, settings: OutputSettings) -> FileOutput:
        """`spec` is as the user wrote it."""
        kind = check_spec(spec)
        name = FileName(spec, self._stream)
        if kind in RECORDING_KINDS and name.path().is_fifo():
            raise InputError(f"{name.path()} is a pipe, and a recording needs a file: send Y4M through pipes")
        series = FileSeries(spec, self._stream, settings, self._retention, splits=kind in SEGMENTED_KINDS)
        if kind in RECORDING_KINDS:
            from receiver.outputs.recording.recorder import EncodingRecorder, Recorder  # loads FFmpeg

            index = RecordingIndex()
            recorder = (EncodingRecorder if settings.bitrate else Recorder)(series, settings, index, self._sound)
            return FileOutput(recorder, series, index, recorder.stop_waiting)
        if kind == "jsonl" and series.has_segments:
            return FileOutput(SegmentedJsonLinesSink(series, settings.segment, live=self._live), series)
        sinks: dict[str, Callable[[OutputFile], Sink[Frame]]] = {"jsonl": JsonLinesSink, "yuv": YuvSink, "y4m": Y4mSink}
        if series.has_segments:
            return FileOutput(_NamedByFirstFrame(series, sinks[kind]))
        return FileOutput(sinks[kind](series.next_file(None).file))

    def use(self, outputs: Sequence[FileOutput], settings: OutputSettings) -> None:
        """These are now the stream's. JSON lines follow the first recording that has segments."""
        recordings = [output for output in outputs if output.places]
        segmented = [output for output in recordings if output.series and output.series.has_segments]
        leader = next(iter(segmented or recordings), None)
        self._index = leader.places if leader else None
        followers = [output for output in outputs if output.follows_recording]
        for follower in followers:
            assert isinstance(follower.sink, SegmentedJsonLinesSink)
            follower.sink.recording = self._index if segmented else None
        if segmented and segmented[0].series:
            segmented[0].series.companions = [follower.series for follower in followers if follower.series]
        names = [output.series.name for output in (*segmented, *followers) if output.series]
        self._retention.change(settings.keep, names)
        if self._live:
            self._retention.check_soon()

    def add_frame(self, frame: Frame) -> None:
        """Each shown frame, before any output has it."""
        if index := self._index:
            index.add_frame(frame)

    def advance(self, seconds: float) -> None:
        """From a file, segments age by the stream's time."""
        self._stream_time = max(self._stream_time, seconds)

    def locate(self, seconds: float) -> RecordingPlace | None:
        return self._index.locate(seconds) if self._index else None

    def close(self) -> None:
        self._retention.close()
