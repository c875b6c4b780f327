"""libavcodec, made to give each picture at once, in decoding order, as the memory that later ones predict from.

It holds pictures back for reordering, but an end-of-sequence NAL unit in a packet of its own makes it give up the one
that it holds, with its references untouched. That, and the sharing of memory, are checked by `self_check`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import av

from receiver.layout import Layout, Planes
from receiver.worker.libavcodec import new_context, packet_of, planes_of
from wire.h264.nal import END_OF_SEQUENCE, START_CODE

_END_OF_SEQUENCE = START_CODE + bytes([END_OF_SEQUENCE, 0x80])


class Decoded(NamedTuple):
    planes: Planes  # writable, with padding at the end of each row; they keep libavcodec's frame alive
    has_errors: bool  # libavcodec had to conceal some of it


class Libavcodec:
    def __init__(self, guesses_motion: bool = True) -> None:
        options = {"flags": "+output_corrupt", "flags2": "+showall+ignorecrop"}
        self._context = _context(options if guesses_motion else options | {"ec": "favor_inter"})
        self._release = av.Packet(_END_OF_SEQUENCE)
        self._count = 0

    def decode(self, layout: Layout, *access_units: Iterable[bytes]) -> Decoded | None:
        """One frame, or its two fields."""
        self._count += 1
        frames = []
        for nals in access_units:
            packet = packet_of(nals)
            packet.pts = self._count
            frames += self._send(packet)
        # Slices at odds with each other make more than one picture, so an earlier one may come out first.
        frame = self._latest_among(frames)
        while not frame and (released := self._send(self._release)):
            frame = self._latest_among(released)
        return Decoded(planes, frame.is_corrupt) if frame and (planes := _planes(frame, layout)) else None

    def _latest_among(self, frames: list[av.VideoFrame]) -> av.VideoFrame | None:
        for each in frames:
            if each.pts == self._count:
                return each
        return None

    def _send(self, packet: av.Packet[Any]) -> list[av.VideoFrame]:
        try:
            return self._context.decode(packet)
        except MemoryError:
            raise
        except av.FFmpegError:
            return []


class PartialDecoder:
    """Takes one picture a few slices at a time, in raster order, and gives up at the first error."""

    def __init__(self, parameter_sets: Iterable[bytes]) -> None:
        self._context = _context({"flags2": "+chunks+showall+ignorecrop", "enable_er": "0", "err_detect": "explode"})
        self._pending = list(parameter_sets)
        self._frames: list[av.VideoFrame] = []
        self._has_failed = False

    def feed(self, slices: list[bytes]) -> None:
        if slices:
            self._send(packet_of(self._pending + slices))
            self._pending = []

    def finish(self, layout: Layout) -> Planes | None:
        """Macroblocks that no slice covered are left at zero."""
        self._send(None)
        return _planes(self._frames[0], layout) if len(self._frames) == 1 and not self._has_failed else None

    def _send(self, packet: av.Packet[Any] | None) -> None:
        try:
            self._frames += [] if self._has_failed else self._context.decode(packet)
        except MemoryError:
            raise
        except av.FFmpegError:
            self._has_failed = True


def _context(options: dict[str, str]) -> av.VideoCodecContext:
    context = new_context("h264", options)
    context.reorder_depth = 2
    context.open()
    return context


def _planes(frame: av.VideoFrame, layout: Layout) -> Planes | None:
    return planes_of(frame, layout) if (frame.height, frame.width) == (16 * layout.rows, 16 * layout.columns) else None
