"""The JSON report: a row for each frame, and the totals."""

from __future__ import annotations

import json
import os
from pathlib import Path

from receiver.daemon.config import StreamConfig
from receiver.daemon.totals import Totals
from receiver.frame import Frame
from receiver.outputs.files import STANDARD_OUTPUT, OutputFile
from receiver.outputs.jsonl import frame_record
from wire.errors import InputError

FORMAT_VERSION = 1
_OPENING = b'{"format": "rtpmend report"'
_BUFFER_BYTES = 64 << 10


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def _open(path: str, overwrite: bool) -> OutputFile:
    if path != "-":
        return OutputFile(Path(path), overwrite or _is_report(Path(path)))
    # Unlike video, a report may go to a terminal.
    return OutputFile(Path(os.ttyname(STANDARD_OUTPUT)) if os.isatty(STANDARD_OUTPUT) else None)


class Report:
    """One JSON object, written as the frames come. It replaces an earlier report, but no other file unasked."""

    def __init__(self, path: str, config: StreamConfig) -> None:
        self._file = _open(path, config.output_settings.overwrite)
        pipeline = config.input.pipeline
        head = {
            "version": FORMAT_VERSION,
            "stream": config.name,
            "input": str(config.input.source),
            "settings": {"conceal": pipeline.conceal, "repair": pipeline.repair, "latency": pipeline.latency},
        }
        self._buffer = bytearray(_OPENING + f', {json.dumps(head)[1:-1]},\n"frames": ['.encode())
        self.rows = 0

    def write(self, frame: Frame) -> None:
        self._buffer += b",\n" if self.rows else b"\n"
        self._buffer += json.dumps(frame_record(frame)).encode()
        self.rows += 1
        if len(self._buffer) >= _BUFFER_BYTES:
            self._flush()

    def _flush(self) -> None:
        try:
            self._file.append(bytes(self._buffer))
        except OSError as error:
            raise InputError(f"cannot write {self._file.path or 'to standard output'}: {error.strerror}") from None
        self._buffer.clear()

    def finish(self, totals: Totals, warnings: list[str]) -> None:
        self._buffer += (
            f'\n],\n"totals": {json.dumps(totals.as_json())},\n"warnings": {json.dumps(warnings)}}}\n'.encode()
        )
        try:
            self._flush()
        finally:
            self.close()

    def close(self) -> None:
        self._file.close()
