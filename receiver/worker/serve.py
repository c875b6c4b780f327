"""A worker's life: lock itself in, then answer one job after another."""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy.ma  # noqa: F401 - numba imports it at a kernel's first call, when no file can be opened

from receiver.codecs.h264.formats import NAME as H264
from receiver.codecs.h265.formats import NAME as H265
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import LENGTH, PROTECTIONS, Job, Reply, Status
from receiver.settings import Plugin
from receiver.worker import lockdown
from receiver.worker.conceal.auto import Auto
from receiver.worker.conceal.history import History
from receiver.worker.decoder import Decoder
from receiver.worker.h264.stream_decoder import StreamDecoder as H264Decoder
from receiver.worker.h265.stream_decoder import StreamDecoder as H265Decoder
from receiver.worker.plugin import loading
from receiver.worker.plugin.concealer import PluginAuto
from receiver.worker.plugin.notices import Notices
from receiver.worker.rewinder import Rewinder

NewAuto = Callable[[History], Auto]
DECODERS: dict[str, Callable[[FrameMemory, NewAuto], Decoder]] = {H264: H264Decoder, H265: H265Decoder}
_READ_BYTES = 1 << 18
_MAX_SILENT_SECONDS = 1.0  # within a batch; the watchdog allows one picture's time from one answer to the next


def _origin(error: BaseException) -> bytes:
    """Without the traceback module, which would try to open the source files."""
    trace = error.__traceback__
    where = ""
    while trace:
        where = f"{trace.tb_frame.f_code.co_name}:{trace.tb_lineno}"
        trace = trace.tb_next
    return f"{type(error).__name__} in {where}: {error}".encode(errors="replace")


def _read(jobs: BinaryIO) -> Any:
    """None at the end."""
    length = jobs.read(LENGTH.size)
    return pickle.loads(jobs.read(LENGTH.unpack(length)[0])) if length else None


def _start_with_plugin(connection: int, jobs: BinaryIO, frame_bytes: int) -> tuple[NewAuto, set[str]]:
    """Returns what conceals, and the protections that are on."""
    plugin: Plugin = _read(jobs)
    notices = Notices(connection)
    function = loading.load(plugin, notices)
    auto: NewAuto = PluginAuto(function, notices, plugin.is_sandboxed) if function is not None else Auto
    if not plugin.is_sandboxed:
        return auto, set()
    lockdown.close_all_but(connection, below=os.sysconf("SC_OPEN_MAX"))  # the import's files and sockets
    return auto, lockdown.lock_down(frame_bytes, has_threads=True)


def serve(connection: int, memory: FrameMemory, has_plugin: bool) -> None:
    decoder: Rewinder | None = None  # that of the last job
    with open(connection, "rb", _READ_BYTES, closefd=False) as jobs:
        if has_plugin:
            auto, protections = _start_with_plugin(connection, jobs, memory.slot_bytes)
        else:
            auto, protections = Auto, lockdown.lock_down(memory.slot_bytes)
        decoders = {codec: Rewinder(new(memory, auto)) for codec, new in DECODERS.items()}
        bits = sum(1 << bit for bit, name in enumerate(PROTECTIONS) if name in protections)
        os.write(connection, Reply(0, Status.READY, protections=bits).encode())
        while batch := _read(jobs):
            replies = b""
            silent_since = time.perf_counter()
            try:
                if decoder and len(batch) > 1:
                    decoder.look_ahead(batch)
                for message in batch:
                    if replies and (now := time.perf_counter()) > silent_since + _MAX_SILENT_SECONDS:
                        os.write(connection, replies)
                        replies, silent_since = b"", now
                    if isinstance(message, Job):
                        decoder = decoders[message.codec]
                        replies += decoder.run(message).encode()
                    elif decoder:
                        decoder.start_early(message)
            except Exception as error:
                os.write(connection, replies + Reply(0, Status.FAILED, note=_origin(error)).encode())
                return
            if replies:
                os.write(connection, replies)
