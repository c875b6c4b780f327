"""A capture, a transport stream or an Annex B stream, in a file or a pipe, gzipped or not."""

from __future__ import annotations

import contextlib
import gzip
import io
import os
import select
import shlex
import stat
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from receiver.inputs.capture import CapturedVideo
from receiver.inputs.finder import VideoStream
from receiver.inputs.input import Deliver
from receiver.inputs.locations import STANDARD_INPUT, FileSource
from receiver.inputs.sessions import Described
from receiver.inputs.sniff import CONTAINERS, HEAD_BYTES, FileKind, sniff
from receiver.inputs.transport_file import list_programs, transport_datagrams
from receiver.sound.captured import CapturedSound
from wire import rtp
from wire.annex_b import START_CODE, split_annex_b
from wire.capture.reader import CaptureReader, decompressed
from wire.datagram import Address, Datagram
from wire.errors import InputError, UnsupportedError
from wire.sdp import VideoDescription

MAX_NAL_BYTES = 64 << 20  # an uncompressed 8K picture is 50 MB
_STOP_POLL_MILLISECONDS = 100

Item = TypeVar("Item")


class StoppedError(Exception):
    """The user asked to stop while a read was under way."""


class _StoppableFile(io.RawIOBase):
    def __init__(self, path: str, stopped: Callable[[], bool]) -> None:
        self.position = 0
        self._stopped = stopped
        self._descriptor = -1
        # Opened to block, a named pipe would wait for its writer beyond the reach of `stopped`.
        self._descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self._poll = select.poll()
        self._poll.register(self._descriptor, select.POLLIN)

    def fileno(self) -> int:
        return self._descriptor

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._stopped():
            if self._poll.poll(_STOP_POLL_MILLISECONDS):
                count = os.readv(self._descriptor, [buffer])
                self.position += count
                return count
        raise StoppedError

    def close(self) -> None:
        if not self.closed and self._descriptor >= 0:
            os.close(self._descriptor)
        super().close()


def annex_b_nals(file: io.BufferedIOBase) -> Iterator[bytes]:
    unfinished = bytearray()
    try:
        while chunk := file.read1(HEAD_BYTES):
            searched = max(0, len(unfinished) - len(START_CODE) + 1)
            unfinished += chunk
            if (last := unfinished.rfind(START_CODE, searched)) > 0:
                yield from split_annex_b(bytes(unfinished[:last]))
                del unfinished[:last]
            if len(unfinished) > MAX_NAL_BYTES:
                raise UnsupportedError(f"a NAL unit is longer than the limit of {MAX_NAL_BYTES >> 20} MiB")
    except EOFError:
        yield from split_annex_b(bytes(unfinished))
        raise
    yield from split_annex_b(bytes(unfinished))


def _refusal(source: FileSource, kind: FileKind) -> InputError:
    path = shlex.quote(source.path)
    advice = ""
    if kind in CONTAINERS:
        advice = f": take its video out with `ffmpeg -i {path} -c:v copy -an video.264` (or .265)"
        advice += ", or play it with `rtpmend send`"
    elif kind is FileKind.Y4M:
        advice = ": encode and play it with `rtpmend send`"
    elif kind is FileKind.ARCHIVE:
        advice = ": unpack it first"
    elif kind is FileKind.SDP:
        advice = ", which must be a plain file"
    return InputError(f"{source} is {kind}{advice}")


class MediaFile:
    """A FileInput. Reads raise StoppedError once `stopped()` is true."""

    def __init__(
        self,
        source: FileSource,
        description: VideoDescription | None = None,
        stream_number: int | None = None,
        stopped: Callable[[], bool] = lambda: False,
    ) -> None:
        self.capture: CapturedVideo | None = None
        self.sound: CapturedSound | None = None  # set it before `start` to have a capture's
        self._source = source
        self._fault: str | None = None
        with contextlib.ExitStack() as on_error:
            try:
                self._raw = on_error.enter_context(_StoppableFile(source.path, stopped))
                if self._raw.isatty():
                    raise InputError(f"{source} is a terminal: pipe a capture into it, or name a file")
                self._file = decompressed(io.BufferedReader(self._raw, HEAD_BYTES))
                kind = sniff(self._file.peek(HEAD_BYTES))
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(f"cannot read {source}: {getattr(error, 'strerror', None) or error}") from None
            if kind is FileKind.CAPTURE:
                self.capture = CapturedVideo(CaptureReader(self._file), description, stream_number)
            elif kind not in (FileKind.ANNEX_B, FileKind.MPEG_TS):
                raise _refusal(source, kind)
            elif kind is FileKind.MPEG_TS and stream_number:
                raise InputError(f"{source} is {kind}: choose among its programs with --program, not --stream")
            on_error.pop_all()
        self.kind = kind
        status = os.fstat(self._raw.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None

    def __str__(self) -> str:
        return str(self._source)

    @property
    def position(self) -> int:
        return self._raw.position

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver
        if self.capture is not None:
            self.capture.on_other = self._on_other

    def on_description(self, describe: Callable[[VideoDescription], None]) -> None:
        def on_described(described: Described) -> None:
            describe(described.video)
            if self.sound:
                self.sound.describe(described.video)

        if self.capture is not None:
            self.capture.on_described = on_described

    def _on_other(self, datagram: Datagram, target: Address, video: VideoStream) -> None:
        if target[0] == video.target[0] and rtp.is_rtcp(datagram.payload):
            self._deliver([datagram], True)
        if self.sound:
            self.sound.push(datagram, target, video.last.sender, video.target)

    def read(self, deliver_nal: Callable[[bytes], None]) -> Iterator[None]:
        if self.capture is not None and self.sound:
            return self._read_with_sound(self.capture, self.sound)
        if self.capture is not None:
            return (self._deliver(datagrams, False) for datagrams in self.capture.runs())
        if self.kind is FileKind.MPEG_TS:
            return (self._deliver([each], False) for each in self._until_fault(transport_datagrams(self._file)))
        return map(deliver_nal, self._until_fault(annex_b_nals(self._file)))

    def _read_with_sound(self, capture: CapturedVideo, sound: CapturedSound) -> Iterator[None]:
        for datagrams in capture.runs():
            for datagram in datagrams:
                if rtp.is_rtcp(datagram.payload):  # the sound may share the video's port
                    sound.push_rtcp(datagram)
            self._deliver(datagrams, False)
            yield
        sound.finish()

    def list_programs(self) -> list[str]:
        """Empty unless it is MPEG-TS."""
        if self.kind is not FileKind.MPEG_TS:
            return []
        return list_programs(self._until_fault(transport_datagrams(self._file)))

    def _until_fault(self, items: Iterator[Item]) -> Iterator[Item]:
        try:
            yield from items
        except (EOFError, gzip.BadGzipFile, zlib.error):
            self._fault = "the compressed file is truncated or damaged"

    def warnings(self) -> list[str]:
        found = [self._fault] if self._fault else []
        if self.capture is not None:
            found += self.capture.warnings()
        return [f"{self._source}: {warning}" for warning in found]

    def close(self) -> None:
        self._raw.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
