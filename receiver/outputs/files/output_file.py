"""An output file that replaces nothing unasked, and holds only whole records."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import select
import stat
from collections.abc import Sequence
from pathlib import Path

from wire.errors import InputError

STANDARD_OUTPUT = 1


def write_all(descriptor: int, parts: Sequence[bytes | memoryview]) -> int:
    left = [memoryview(part).cast("B") for part in parts]
    total = sum(map(len, left))
    while left:
        try:
            written = os.writev(descriptor, left)
        except BlockingIOError:  # whoever gave us standard output had made it non-blocking
            select.select([], [descriptor], [])
            continue
        while left and written >= len(left[0]):
            written -= len(left.pop(0))
        if left:
            left[0] = left[0][written:]
    return total


class OutputFile:
    """A path, or standard output for None.

    A bad path is refused at once. Old content goes only when there is something to put in its place, and a named pipe
    is opened only then too, since that waits for a reader. If the file is removed, `append` says so, and a later one
    starts it again.
    """

    def __init__(self, path: Path | None, overwrite: bool = False, *, is_new: bool = False) -> None:
        """If it `is_new`, anything that has the name already, even a link, is a `FileExistsError`."""
        self.path = path
        self.size = 0  # of whole records; 0 again after a named pipe's reader has gone, or the file has
        self._descriptor: int | None = None
        self._created = False
        self._regular = False
        self._has_name = False  # it was in a folder when it was opened, unlike a /proc/self/fd/N of a temporary file
        self._overwrite = overwrite
        if path is None:
            if os.isatty(STANDARD_OUTPUT):
                raise InputError("standard output is a terminal: pipe the video into a player, or name a file")
            self._descriptor = os.dup(STANDARD_OUTPUT)
        elif is_new:
            self._open(path, is_new=True)
        elif not path.is_fifo():
            try:
                self._open(path)
            except OSError as error:
                raise InputError(f"cannot write {path}: {error.strerror}") from None

    def _open(self, path: Path, is_new: bool = False) -> None:
        try:
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            self._created = True
        except FileExistsError:
            if is_new:
                raise
            self._descriptor = os.open(path, os.O_WRONLY)
        status = os.fstat(self._descriptor)
        self._regular = stat.S_ISREG(status.st_mode)
        self._has_name = self._regular and status.st_nlink > 0
        if self._regular and status.st_size and not self._overwrite:
            os.close(self._descriptor)
            self._descriptor = None
            raise InputError(f"{path} exists: choose another name, or pass --overwrite")

    def lock(self) -> None:
        """Tells any run's `--keep` that the file is being written, until it is closed."""
        assert self._descriptor is not None
        with contextlib.suppress(OSError):  # not every file system has locks
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def append(self, *parts: bytes | memoryview) -> None:
        """Write all of the parts or, as far as the file's kind allows, none."""
        self._check_still_there()
        if self._descriptor is None:
            self._reopen()
        assert self._descriptor is not None
        if self._regular and not self.size:
            if not self._overwrite and os.fstat(self._descriptor).st_size:
                raise FileExistsError(errno.EEXIST, "another program has written to it meanwhile")
            os.ftruncate(self._descriptor, 0)
        try:
            self.size += write_all(self._descriptor, parts)
        except BrokenPipeError:
            if self.path is not None:
                self.close()
                self.size = 0
            raise
        except OSError:
            if self._regular:
                os.ftruncate(self._descriptor, self.size)
                os.lseek(self._descriptor, self.size, os.SEEK_SET)
            raise

    def _check_still_there(self) -> None:
        """Writing to a removed file succeeds, and nobody can ever read it."""
        if self._descriptor is None or not self._has_name or os.fstat(self._descriptor).st_nlink:
            return
        had_content = self.size > 0
        self._created = False
        self._overwrite = False  # whatever has its name now is not what the user agreed to replace
        self.close()
        self.size = 0
        if had_content:
            raise FileNotFoundError(errno.ENOENT, "the file was removed")

    def _reopen(self) -> None:
        assert self.path is not None
        if self._regular:
            self._open(self.path)
        else:
            self._descriptor = os.open(self.path, os.O_WRONLY)

    @property
    def can_begin_again(self) -> bool:
        return self._regular and self._descriptor is not None

    def begin_again(self) -> None:
        """What is appended next replaces all that was written."""
        assert self._descriptor is not None
        os.ftruncate(self._descriptor, 0)
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        self.size = 0

    def write_at(self, offset: int, data: bytes) -> None:
        """Change what was written before; whatever reaches past the end is appended."""
        assert offset <= self.size
        inside = self.size - offset
        if inside:
            assert self._descriptor is not None
            os.pwrite(self._descriptor, data[:inside], offset)
        if len(data) > inside:
            self.append(data[inside:])

    def close(self) -> None:
        if self._descriptor is None:
            return
        descriptor, self._descriptor = self._descriptor, None
        os.close(descriptor)
        if self.path is not None and self._created and not self.size:
            with contextlib.suppress(FileNotFoundError):
                if not self.path.stat().st_size:  # another run may have taken the empty file for its own
                    self.path.unlink()
