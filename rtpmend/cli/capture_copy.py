"""Writing a changed copy of a capture, for `link` and `protect`."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from receiver.daemon.progress import progress_bar
from wire.capture.reader import CaptureReader
from wire.capture.writer import PcapWriter
from wire.errors import InputError, MalformedError
from wire.ip import Addressed

log = logging.getLogger(__name__)

_PROGRESS_STEP = 1000  # datagrams


def check_output(output: Path, overwrite: bool) -> None:
    if output.is_file() and not overwrite:
        raise InputError(f"{output} exists: choose another name, or pass --overwrite")
    if not output.parent.is_dir():
        raise InputError(f"cannot write {output}: there is no folder {output.parent}")


@contextlib.contextmanager
def first_pass(capture: Path) -> Iterator[CaptureReader]:
    if capture.exists() and not capture.is_file():
        raise InputError(f"{capture} is read twice, so it must be a regular file")
    with capture.open("rb") as file:
        try:
            yield CaptureReader(file)
        except MalformedError as error:
            raise MalformedError(f"{capture}: {error}") from error


def write(
    capture: Path,
    output: Path,
    change: Callable[[Iterable[Addressed]], Iterable[Addressed]],
    summary: Callable[[], str],
) -> None:
    """A failure leaves an old output as it was, and the input may be the output."""
    in_place = output.exists() and not output.is_file()
    partial = output if in_place else output.resolve().with_name(f".{output.name}.{os.getpid()}")
    try:
        file = partial.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None
    try:
        with file, capture.open("rb") as source, progress_bar(capture.stat().st_size) as show:
            reader = CaptureReader(source)
            writer = PcapWriter(file)
            try:
                for index, (datagram, target) in enumerate(change(reader)):
                    writer.write(datagram, target)
                    if index % _PROGRESS_STEP == 0:
                        show(source.tell(), summary())
            except KeyboardInterrupt:
                if output.exists() and output.samefile(capture):
                    log.warning("interrupted, so %s is left as it was", capture)
                    return
                log.warning("interrupted, so %s holds only the start of the capture", output)
        if not in_place:
            partial.replace(output.resolve())
    finally:
        if not in_place:
            partial.unlink(missing_ok=True)
    for warning in reader.warnings():
        log.warning("%s", warning)
    log.info("%s", summary())
