"""What proves that a file is one of a stream's segments.

A name proves nothing, and a list beside the files can be lost or outdated. So each segment carries a tag near its
start, which holds a digest of the stream's name, the output's pattern and the file's own name. A copy, a renamed file
and another stream's file all fail that test, on any file system and after any restart.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import re
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from receiver.outputs.files.names import FileName

# The tag follows a container's header, which holds the parameter sets: a few hundred bytes, as a rule.
MAX_HEAD_BYTES = 16 << 10
_PREFIX = "rtpmend-segment"


def _digest(stream: str, name: FileName, path: Path) -> str:
    facts = (stream, name.template, str(path.relative_to(name.root)))
    return hashlib.sha256(b"\0".join(map(os.fsencode, facts))).hexdigest()[:24]


def owner_tag(stream: str, name: FileName, path: Path, segment_id: int) -> str:
    """A recording and its JSON lines share `segment_id`."""
    return f"{_PREFIX}:{_digest(stream, name, path)}:{segment_id:016x}"


def _open(path: Path) -> int:
    return os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)


def _segment_id(descriptor: int, digest: str) -> int | None:
    match = re.search(f"{_PREFIX}:{digest}:([0-9a-f]{{16}})".encode(), os.pread(descriptor, MAX_HEAD_BYTES, 0))
    return int(match[1], 16) if match else None


def proven_segment_id(stream: str, name: FileName, path: Path) -> int | None:
    """None unless the file has this stream's tag for this very name."""
    descriptor = _open(path)
    try:
        return _segment_id(descriptor, _digest(stream, name, path))
    finally:
        os.close(descriptor)


def candidates(name: FileName) -> Iterator[tuple[Path, os.stat_result]]:
    """The files with fitting names. Links are not followed, and a file that was made read-only is left out."""
    return _walk(name.root, name.expressions())


def _walk(folder: Path, expressions: Sequence[re.Pattern[str]]) -> Iterator[tuple[Path, os.stat_result]]:
    try:
        with os.scandir(folder) as listing:
            entries = [entry for entry in listing if expressions[0].fullmatch(entry.name)]
    except OSError:
        return
    for entry in entries:
        try:
            status = entry.stat(follow_symlinks=False)
        except OSError:
            continue
        if len(expressions) > 1:
            if stat.S_ISDIR(status.st_mode):
                yield from _walk(folder / entry.name, expressions[1:])
        elif stat.S_ISREG(status.st_mode) and status.st_mode & stat.S_IWUSR:
            yield folder / entry.name, status


def delete_if_own(stream: str, name: FileName, path: Path) -> bool:
    """It is proven again first. A file that any run is still writing stays: see `OutputFile.lock`."""
    descriptor = _open(path)
    try:
        if _segment_id(descriptor, _digest(stream, name, path)) is None or _is_being_written(descriptor):
            return False
        path.unlink()
    finally:
        os.close(descriptor)
    return True


def _is_being_written(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:  # a file system without locks
        return False
    return False
