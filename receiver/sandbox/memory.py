"""The slots through which frames leave the worker. The file has no name, so nothing outlives the two processes."""

from __future__ import annotations

import fcntl
import mmap
import os
import tempfile

from receiver.layout import Layout, Slot

# 16 being reordered, 32 in the worker, and a few stand-ins for lost pictures. Only those in use take memory.
SLOTS = 64


class FrameMemory:
    def __init__(self, descriptor: int, slot_bytes: int) -> None:
        self.descriptor = descriptor
        self.slot_bytes = slot_bytes
        self._map = mmap.mmap(descriptor, SLOTS * slot_bytes)
        self._views: dict[int, tuple[Layout, Slot]] = {}

    @classmethod
    def create(cls, slot_bytes: int) -> FrameMemory:
        if hasattr(os, "memfd_create"):
            descriptor = os.memfd_create("rtpmend-frames", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
            # If a worker could shrink the file, the daemon would die of SIGBUS.
            fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK)
        else:
            with tempfile.TemporaryFile() as file:
                descriptor = os.dup(file.fileno())
        os.ftruncate(descriptor, SLOTS * slot_bytes)
        return cls(descriptor, slot_bytes)

    def slot(self, number: int, layout: Layout) -> Slot:
        cached = self._views.get(number)
        if cached is None or cached[0] != layout:
            cached = self._views[number] = layout, layout.slot(self._map, number * self.slot_bytes)
        return cached[1]

    def close(self) -> None:
        """The mapping goes when the last array that looks into it does."""
        os.close(self.descriptor)
